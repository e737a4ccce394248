# mypy: allow-untyped-defs
"""The linear index and the Poisson passes. Defined by `index.py` and `poisson.py`."""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchest_kernels.gpu import tiles
from torchest_kernels.gpu.reductions import Term, cross, runs_at, runs_by, sum_runs
from torchest_kernels.gpu.tiles import (
    DOT_SIDE,
    Array,
    array,
    look_up,
    member_and_part,
    read_matrix,
    read_vector,
    read_weights,
    span,
)
from torchest_kernels.gpu.within import weighted_term
from torchest_kernels.layout import Layout
from torchest_kernels.poisson import NewtonTerms, observed_over_fitted

_ROWS = 256
_SIDE = tl.constexpr(DOT_SIDE)


def linear_index(
    layout: Layout, x: Tensor, theta: Tensor, offset: Tensor | None, batch: tuple[int, ...]
) -> Tensor:
    k, parts = x.shape[-2], triton.cdiv(layout.n, _ROWS)
    out = x.new_empty((*batch, layout.n))
    slopes, units, levels = theta.split([k, layout.n_units, layout.n_levels], -1)
    tiles.launch(
        _index_kernel,
        (math.prod(batch) * parts,),
        array(x, 2, batch),
        *(array(vector, 1, batch) for vector in (slopes, units, levels, offset)),
        layout.units,
        *tiles.levels_of(layout),
        *(out, k, layout.n, parts, _ROWS),
    )
    return out


@triton.jit(do_not_specialize=["k", "parts"])
def _index_kernel(
    x, slopes, unit_effects, table, offset, units, levels, factors, out, k, n, parts,
    ROWS: tl.constexpr,
):  # fmt: skip
    member, part = member_and_part(parts)
    row = span(part, ROWS)
    live = row < n
    total = tl.zeros((ROWS,), tl.float64)
    if x is not None:
        column = x.start + member * x.member_stride + row
        for j in range(k):
            slope = tl.load(slopes.start + member * slopes.member_stride + j).to(tl.float64)
            total += slope * tl.load(column, live, 0)
            column += x.column_stride
    if unit_effects is not None:
        total += read_vector(unit_effects, member, tl.load(units + row, live, 0), live)
    if table is not None:
        only = tl.zeros((1,), tl.int64)
        total += tl.sum(look_up(table, levels, factors, member, only, row, live, live[None, :]), 0)
    if offset is not None:
        total += read_vector(offset, member, row, live)
    tl.store(out + member * n + row, total, live)


class Rows(NamedTuple):
    at: Array | None
    y: Array | None
    weights: Array | None


@triton.jit
def _read_rows(rows, member, row, live):
    """The weight, outcome, index and mean. The exponential is taken in the data's precision."""
    weight = read_weights(rows.weights, member, row, live)
    at = tl.where(weight > 0, read_vector(rows.at, member, row, live), 0)
    mean = tl.exp(at.to(rows.at.start.dtype.element_ty)).to(tl.float64)
    return weight, read_vector(rows.y, member, row, live), at, mean


@triton.jit
def _observed_and_fitted(rows, member, column, row, live):
    weight, y, _, mean = _read_rows(rows, member, row, live)
    return tl.where(column[:, None] == 0, (weight * y)[None, :], (weight * mean)[None, :])


def poisson_terms(layout: Layout, index: Tensor, y: Tensor, weights: Tensor | None) -> NewtonTerms:
    batch, members = index.shape[:-1], math.prod(index.shape[:-1])
    rows = Rows(*(array(vector, 1, batch) for vector in (index, y, weights)))
    ratio, shift = None, index.new_zeros((members, 0), dtype=torch.float64)
    loglik = shift.new_zeros(members)
    if layout.offsets is not None:
        units = runs_at(layout.offsets, layout.n)
        observed, fitted = sum_runs(Term(_observed_and_fitted, rows, 2), units, members).unbind(1)
        ratio, informative = observed_over_fitted(observed, fitted)
        shift = ratio.where(informative, 1).log()
        loglik = (observed * shift).sum(-1)
    parts, part_rows = tiles.split_rows(layout.n, members, _ROWS)
    curvature, residual = index.new_empty(index.shape), index.new_empty(index.shape)
    sums = shift.new_empty((members, parts))
    floor = shift.new_full((1,), torch.finfo(index.dtype).tiny ** 0.5)
    tiles.launch(
        _terms_kernel,
        (members * parts,),
        *(rows, array(ratio, 1, (members,)), layout.units, floor, curvature, residual, sums),
        *(layout.n, parts, part_rows, _ROWS),
    )
    loglik = (loglik + sums.sum(-1)).view(batch)
    return NewtonTerms(loglik, curvature, residual, shift.view(*batch, layout.n_units))


@triton.jit(do_not_specialize=["parts"])
def _terms_kernel(
    rows, ratio, units, floor, curvature, residual, sums, n, parts, part_rows, ROWS: tl.constexpr
):
    member, part = member_and_part(parts)
    # A float argument would arrive as float32, in which float64's floor is zero.
    least = tl.load(floor)
    total = tl.zeros((ROWS,), tl.float64)
    for step in range(0, part_rows, ROWS):
        row = part * part_rows + step + tl.arange(0, ROWS)
        live = row < n
        weight, y, at, mean = _read_rows(rows, member, row, live)
        if ratio is not None:
            mean *= read_vector(ratio, member, tl.load(units + row, live, 0), live)
        total += weight * (y * at - mean)
        bounded = tl.where(mean < least, least, mean)
        tl.store(curvature + member * n + row, weight * bounded, live)
        tl.store(residual + member * n + row, (y - mean) / bounded, live)
    tl.store(sums + member * parts + part, tl.sum(total))


class Draws(NamedTuple):
    """The columns of these terms are draws. `ratio [draws, units]` conditions the units out."""

    draws: int
    k: int
    rows: Rows
    clusters: Tensor
    multipliers: Array | None
    x: Array | None
    slopes: Array | None
    table: Array | None
    levels: Array | None
    factors: int
    units: Tensor | None
    ratio: Array | None = None


@triton.jit
def _draw_weights(data, member, draw, row, live):
    mask = (draw[:, None] < data.draws) & live[None, :]
    cluster = tl.load(data.clusters + row, live, 0)
    weight = read_weights(data.rows.weights, member, row, live)
    return read_matrix(data.multipliers, member, draw, cluster, mask) * weight[None, :], mask


@triton.jit
def _draw_means(data, member, draw, row, live, mask):
    at = tl.zeros(mask.shape, tl.float64) + read_vector(data.rows.at, member, row, live)[None, :]
    if data.x is not None:
        for first in range(0, data.k, _SIDE):
            j = first + tl.arange(0, _SIDE).to(tl.int64)
            used = (draw[:, None] < data.draws) & (j[None, :] < data.k)
            slopes = read_matrix(data.slopes, member, draw, j, used)
            x = read_matrix(data.x, member, j, row, (j[:, None] < data.k) & live[None, :])
            at += tl.dot(slopes, x, input_precision="ieee", out_dtype=x.dtype)
    if data.table is not None:
        at += look_up(data.table, data.levels, data.factors, member, draw, row, live, mask)
    return tl.exp(at.to(data.rows.at.start.dtype.element_ty)).to(tl.float64)


@triton.jit
def _draw_observed(data, member, draw, row, live):
    weight, _ = _draw_weights(data, member, draw, row, live)
    return weight * read_vector(data.rows.y, member, row, live)[None, :]


@triton.jit
def _draw_fitted(data, member, draw, row, live):
    weight, mask = _draw_weights(data, member, draw, row, live)
    return weight * _draw_means(data, member, draw, row, live, mask)


@triton.jit
def _draw_residual(data, member, draw, row, live):
    weight, mask = _draw_weights(data, member, draw, row, live)
    mean = _draw_means(data, member, draw, row, live, mask)
    if data.ratio is not None:
        mean *= read_matrix(data.ratio, member, draw, tl.load(data.units + row, live, 0), mask)
    return weight * (read_vector(data.rows.y, member, row, live)[None, :] - mean)


def poisson_scores(
    layout: Layout,
    x: Tensor,
    y: Tensor,
    weights: Tensor | None,
    index: Tensor,
    clusters: Tensor,
    multipliers: Tensor,
    theta: Tensor,
) -> Tensor:
    k, draws = len(x), len(theta)
    data = Draws(
        draws,
        k,
        Rows(*(array(vector, 1) for vector in (index, y, weights))),
        clusters.contiguous(),
        array(multipliers, 2),
        array(x, 2),
        array(theta[:, :k].to(x.dtype), 2),
        array(theta[:, k:], 2),
        *tiles.levels_of(layout),
        layout.units,
    )
    if layout.offsets is not None:
        units = runs_at(layout.offsets, layout.n)
        observed, fitted = (
            sum_runs(Term(function, data, draws), units, 1, DOT_SIDE)[0]
            for function in (_draw_observed, _draw_fitted)
        )
        data = data._replace(ratio=array(observed_over_fitted(observed, fitted)[0], 2))
    residual, scores = Term(_draw_residual, data, draws), torch.empty_like(theta)
    if k:
        scores[:, :k] = cross(residual, weighted_term(x, None, ()), layout.n, 1, x)[0]
    if layout.levels is not None:
        scores[:, k:] = sum_runs(residual, runs_by(layout.levels, layout.n_levels), 1, DOT_SIDE)[0]
    return scores
