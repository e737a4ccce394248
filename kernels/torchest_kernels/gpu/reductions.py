# mypy: allow-untyped-defs
"""Sums of a term over runs of rows, and the cross-product of two terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchest_kernels.gpu import tiles
from torchest_kernels.gpu.tiles import DOT_SIDE, member_and_part, read_matrix, span

_PIECE_ROWS = 1024
_CROSS_ROWS = 64
_RUNS = WeakIdKeyDictionary()


class Term(NamedTuple):
    """A Triton `function` of `data`, with so many `columns`."""

    function: Any
    data: tuple
    columns: int


@dataclass(frozen=True)
class Runs:
    """Rows in `order`, cut at `edges` into pieces. Segment g has pieces `first[g]:first[g + 1]`.

    No piece is long, so that one huge segment is shared among programs.
    """

    n: int
    order: Tensor | None
    edges: Tensor
    first: Tensor


def runs_at(offsets: Tensor, n: int) -> Runs:
    """For rows that are in order already."""
    return _remembered(offsets, n, lambda: _cut(offsets, n, None))


def runs_by(codes: Tensor, size: int) -> Runs:
    """For `codes [..., n]` in any order. A row counts once for each code that it has."""

    def build() -> Runs:
        keys, order = codes.flatten().sort(stable=True)
        bounds = torch.arange(size + 1, dtype=keys.dtype, device=keys.device)
        return _cut(torch.searchsorted(keys, bounds), len(keys), order % codes.shape[-1])

    return _remembered(codes, size, build)


def _remembered(key: Tensor, size: int, build: Callable[[], Runs]) -> Runs:
    """Sorting costs more than summing, so it is done once while `key` lives unchanged."""
    stamp = (size, 0 if key.is_inference() else key._version)
    if key not in _RUNS or _RUNS[key][0] != stamp:
        _RUNS[key] = stamp, build()
    return _RUNS[key][1]


def _cut(offsets: Tensor, n: int, order: Tensor | None) -> Runs:
    cuts = torch.arange(0, n, _PIECE_ROWS, device=offsets.device)
    cuts_before = (offsets + _PIECE_ROWS - 1) // _PIECE_ROWS
    first = cuts_before + torch.arange(len(offsets), device=offsets.device)
    return Runs(n, order, torch.cat([offsets, cuts]).sort().values, first)


def sum_runs(term: Term, runs: Runs, members: int, width: int | None = None) -> Tensor:
    """Float64 `[members, columns, segments]`. A term that multiplies tiles needs a `width`."""
    pieces = _sum_between(term, runs.order, runs.edges, runs.n, members, width)
    stored = Term(stored_term, (tiles.array(pieces, 2, (members,)), term.columns), term.columns)
    return _sum_between(stored, None, runs.first, pieces.shape[-1], members, None)


def _sum_between(
    term: Term, order: Tensor | None, edges: Tensor, n: int, members: int, width: int | None
) -> Tensor:
    count = len(edges) - 1
    width, rows = tiles.tile_shape(width or term.columns)
    # Few choices, because each is compiled.
    lanes = 1 if n < 4 * count else 8 if n < 32 * count else 64
    parts = triton.cdiv(count, rows // lanes)
    sums = edges.new_empty((members, term.columns, count), dtype=torch.float64)
    grid = (members * parts, triton.cdiv(term.columns, width))
    tiles.launch(_sum_kernel, grid, *term, order, edges, sums, count, parts, width, rows, lanes)
    return sums


@triton.jit(do_not_specialize=["columns", "count", "parts"])
def _sum_kernel(
    term: tl.constexpr, data, columns, order, edges, sums, count, parts,
    WIDTH: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """A tile holds `ROWS // LANES` pieces, and `LANES` rows of each at a time."""
    member, part = member_and_part(parts)
    column, slot = span(tl.program_id(1), WIDTH), span(part, ROWS)
    piece = slot // LANES
    start = tl.load(edges + piece, piece < count, 0)
    stop = tl.load(edges + piece + 1, piece < count, 0)
    total = tl.zeros((WIDTH, ROWS), tl.float64)
    for step in range(0, tl.max(stop - start), LANES):
        row = start + slot % LANES + step
        live = row < stop
        if order is not None:
            row = tl.load(order + row, live, 0)
        total += term(data, member, column, row, live)
    target = span(part, ROWS // LANES)[None, :]
    tl.store(
        sums + (member * columns + column[:, None]) * count + target,
        tl.sum(tl.reshape(total, (WIDTH, ROWS // LANES, LANES)), 2),
        (column[:, None] < columns) & (target < count),
    )


@triton.jit
def stored_term(data, member, column, row, live):
    """`data` is an `Array` and its number of columns."""
    mask = (column[:, None] < data[1]) & live[None, :]
    return read_matrix(data[0], member, column, row, mask).to(tl.float64)


def cross(left: Term, right: Term, n: int, members: int, like: Tensor) -> Tensor:
    """Float64 `[members, left.columns, right.columns]`. Tiles are multiplied in `like`'s dtype."""
    blocks = [triton.cdiv(side.columns, DOT_SIDE) for side in (left, right)]
    parts, part_rows = tiles.split_rows(n, members * blocks[1], _CROSS_ROWS)
    sums = like.new_empty((members, parts, left.columns, right.columns), dtype=torch.float64)
    constants = (like.dtype == torch.float32, DOT_SIDE, _CROSS_ROWS)
    grid = (members * parts, *blocks)
    tiles.launch(_cross_kernel, grid, *left, *right, sums, n, parts, part_rows, *constants)
    return sums.sum(1)


@triton.jit(do_not_specialize=["height", "width", "parts"])
def _cross_kernel(
    left: tl.constexpr, left_data, height, right: tl.constexpr, right_data, width,
    sums, n, parts, part_rows, SINGLE: tl.constexpr, SIDE: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    member, part = member_and_part(parts)
    i, j = span(tl.program_id(1), SIDE), span(tl.program_id(2), SIDE)
    total = tl.zeros((SIDE, SIDE), tl.float64)
    for step in range(0, part_rows, ROWS):
        row = part * part_rows + step + tl.arange(0, ROWS)
        a = left(left_data, member, i, row, row < n)
        b = right(right_data, member, j, row, row < n)
        if SINGLE:
            # Scaling keeps products within float32's range, and "ieee" rules out TF32.
            a_size = tl.maximum(tl.max(tl.abs(a), 1), 1e-37)[:, None]
            b_size = tl.maximum(tl.max(tl.abs(b), 1), 1e-37)[:, None]
            a_unit, b_unit = (a * (1 / a_size)).to(tl.float32), (b * (1 / b_size)).to(tl.float32)
            product = tl.dot(a_unit, tl.trans(b_unit), input_precision="ieee")
            total += product.to(tl.float64) * a_size * tl.trans(b_size)
        else:
            total += tl.dot(a, tl.trans(b), input_precision="ieee", out_dtype=tl.float64)
    target = sums + ((member * parts + part) * height + i[:, None]) * width + j[None, :]
    tl.store(target, total, (i[:, None] < height) & (j[None, :] < width))
