# mypy: allow-untyped-defs
"""Segment sums and the within pass. Defined by `segments.py` and `within.py`."""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchest_kernels.gpu import tiles
from torchest_kernels.gpu.reductions import Term, cross, runs_at, runs_by, sum_runs
from torchest_kernels.gpu.tiles import (
    Array,
    array,
    look_up,
    member_and_part,
    read_matrix,
    read_vector,
    read_weights,
    span,
)
from torchest_kernels.layout import Layout
from torchest_kernels.within import Sizes, WithinSums


class Source(NamedTuple):
    """`c` columns: `columns` and then `last`, plus entries of `table`, less the units' `means`."""

    c: int
    columns: Array | None
    weights: Array | None = None
    last: Array | None = None
    table: Array | None = None
    levels: Array | None = None
    factors: int = 0
    means: Array | None = None
    units: Tensor | None = None


@triton.jit
def _values(source, member, column, row, live):
    mask = (column[:, None] < source.c) & live[None, :]
    values = tl.zeros(mask.shape, tl.float64)
    given = mask
    if source.last is not None:
        is_last = column[:, None] == source.c - 1
        values = tl.where(is_last, read_vector(source.last, member, row, live)[None, :], values)
        given = mask & ~is_last
    if source.columns is not None:
        values += read_matrix(source.columns, member, column, row, given)
    if source.table is not None:
        values += look_up(
            source.table, source.levels, source.factors, member, column, row, live, mask
        )
    if source.means is not None:
        unit = tl.load(source.units + row, live, 0)
        values -= read_matrix(source.means, member, column, unit, mask)
    return values


@triton.jit
def _weighted(source, member, column, row, live):
    weight = read_weights(source.weights, member, row, live)
    return _values(source, member, column, row, live) * weight[None, :]


@triton.jit
def _counted(source, member, column, row, live):
    """A row without weight must not set the scale of its tile."""
    weight = read_weights(source.weights, member, row, live)
    return tl.where(weight[None, :] != 0, _values(source, member, column, row, live), 0)


def weighted_term(values: Tensor, weights: Tensor | None, batch: tuple[int, ...]) -> Term:
    """`values [..., c, n]` times `weights [..., n]`."""
    c = values.shape[-2]
    return Term(_weighted, Source(c, array(values, 2, batch), array(weights, 1, batch)), c)


def segment_sum(
    values: Tensor, codes: Tensor, size: int, factor: Tensor | None, shape: tuple[int, ...]
) -> Tensor:
    """The result is `[*shape, size]`."""
    if not (len(codes) and math.prod(shape)):
        return values.new_zeros((*shape, size), dtype=torch.float64)
    values = values if values.is_floating_point() else values.double()
    term = weighted_term(torch.atleast_2d(values), factor, shape[:-1])
    return sum_runs(term, runs_by(codes, size), math.prod(shape[:-1])).view(*shape, size)


def within(
    layout: Layout,
    columns: Tensor | None,
    weights: Tensor | None,
    last: Tensor | None,
    table: Tensor | None,
    out: Tensor | None,
    sizes: Sizes,
) -> WithinSums:
    batch, c, members = sizes.batch, sizes.columns, math.prod(sizes.batch)
    source = Source(
        c,
        array(columns, 2, batch),
        array(weights, 1, batch),
        array(last, 1, batch),
        array(table, 2, batch),
        *tiles.levels_of(layout),
    )
    means = gram = by_level = torch.zeros(
        (members, c, 0), dtype=torch.float64, device=layout.device
    )
    mass = means[:, :1]
    if layout.offsets is not None:
        units = runs_at(layout.offsets, layout.n)
        if weights is None:
            mass = layout.offsets.diff().double().repeat(members, 1, 1)
        else:
            mass = sum_runs(weighted_term(weights[..., None, :], None, batch), units, members)
        present = mass > torch.finfo(sizes.dtype).tiny
        means = sum_runs(Term(_weighted, source, c), units, members)
        means = means.mul_(present).div_(mass.where(present, 1))
        source = source._replace(means=array(means, 2, (members,)), units=layout.units)
    between = (mass * means * means).sum(-1)

    weighted = Term(_weighted, source, c)
    if sizes.levels and layout.levels is not None:
        by_level = sum_runs(weighted, runs_by(layout.levels, layout.n_levels), members)
    if sizes.gram:
        like = means.new_empty(0, dtype=sizes.dtype)
        gram = cross(weighted, Term(_counted, source, c), layout.n, members, like)
        gram = (gram + gram.mT) / 2
    if sizes.gram and out is None:
        squares = gram.diagonal(dim1=-2, dim2=-1)
    else:
        # Last, because `out` may be the columns.
        squares = _centre(source, out, layout, members)
    parts = (squares, between, gram, by_level, means[..., : sizes.units], mass[:, 0, : sizes.units])
    return WithinSums(*(part.reshape((*batch, *part.shape[1:])) for part in parts))


def _centre(source: Source, out: Tensor | None, layout: Layout, members: int) -> Tensor:
    """Write any centred columns, and return their weighted squares."""
    width, rows = tiles.tile_shape(source.c)
    blocks = triton.cdiv(source.c, width)
    parts, part_rows = tiles.split_rows(layout.n, members * blocks, rows)
    squares = torch.empty((members, parts, source.c), dtype=torch.float64, device=layout.device)
    target = None
    if out is not None:
        out = out.view(members, source.c, layout.n)
        target = Array(out, out.stride(0), out.stride(1))
    sizes = (layout.n, parts, part_rows, width, rows)
    tiles.launch(_centre_kernel, (members * parts, blocks), source, target, squares, *sizes)
    return squares.sum(1)


@triton.jit(do_not_specialize=["parts"])
def _centre_kernel(
    source, out, squares, n, parts, part_rows, WIDTH: tl.constexpr, ROWS: tl.constexpr
):
    member, part = member_and_part(parts)
    column = span(tl.program_id(1), WIDTH)
    total = tl.zeros((WIDTH, ROWS), tl.float64)
    for step in range(0, part_rows, ROWS):
        row = part * part_rows + step + tl.arange(0, ROWS)
        live = row < n
        values = _values(source, member, column, row, live)
        total += values * read_weights(source.weights, member, row, live)[None, :] * values
        if out is not None:
            # Two threads may hold one value, and both must have read it before either writes.
            tl.debug_barrier()
            start = out.start + member * out.member_stride + column[:, None] * out.column_stride
            tl.store(start + row[None, :], values, (column[:, None] < source.c) & live[None, :])
    target = squares + (member * parts + part) * source.c + column
    tl.store(target, tl.sum(total, 1), column < source.c)
