# mypy: allow-untyped-defs
"""Tensors as kernel arguments, and the tiles that programs work on."""

import math
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchest_kernels.layout import Layout

# Fixed, not taken from the device, so that the order of a sum is the same on every GPU.
_MAX_PARTS = 1024
_MIN_PART_ROWS = 512
_TILE_VALUES = 1024
_MAX_TILE_ROWS = 256
DOT_SIDE = 16
# Stated, because Triton's default differs between versions and changes the last bit.
OPTIONS = {"enable_fp_fusion": True}


class Array(NamedTuple):
    """`[members, columns, rows]` with adjacent rows. A stride is 0 where it is broadcast."""

    start: Tensor
    member_stride: int
    column_stride: int


def array(tensor: Tensor | None, dims: int, batch: tuple[int, ...] = ()) -> Array | None:
    """An input whose last `dims` dimensions (1 or 2) are not batch."""
    if tensor is None or not tensor.numel():
        return None
    tensor = tensor if tensor.stride(-1) == 1 else tensor.contiguous()
    core = tensor.shape[-dims:]
    tensor = tensor.expand(*batch, *core).reshape(math.prod(batch), *core)
    return Array(tensor, tensor.stride(0) if batch else 0, tensor.stride(1) if dims == 2 else 0)


def levels_of(layout: Layout) -> tuple[Array | None, int]:
    """The other factors' codes, and how many factors there are."""
    return array(layout.levels, 2), 0 if layout.levels is None else len(layout.levels)


def tile_shape(columns: int) -> tuple[int, int]:
    width = min(triton.next_power_of_2(columns), DOT_SIDE)
    return width, min(_TILE_VALUES // width, _MAX_TILE_ROWS)


def split_rows(n: int, copies: int, tile_rows: int) -> tuple[int, int]:
    """How many parts share `n` rows when there are `copies` of the job, and the rows in each."""
    parts = max(1, min(n // _MIN_PART_ROWS, _MAX_PARTS // copies))
    rows = triton.cdiv(triton.cdiv(n, parts), tile_rows) * tile_rows
    return triton.cdiv(n, rows), rows


def launch(kernel: Any, grid: tuple[int, ...], *arguments: object) -> None:
    kernel[grid](*arguments, **OPTIONS)


@triton.jit
def member_and_part(parts):
    """Both are on the first axis of the grid, because the others end at 65,535."""
    program = tl.program_id(0).to(tl.int64)
    return program // parts, program % parts


@triton.jit
def span(block, SIZE: tl.constexpr):
    return block.to(tl.int64) * SIZE + tl.arange(0, SIZE)


@triton.jit
def read_vector(vector, member, row, live):
    return tl.load(vector.start + member * vector.member_stride + row, live, 0).to(tl.float64)


@triton.jit
def read_matrix(matrix, member, column, row, mask):
    start = matrix.start + member * matrix.member_stride
    return tl.load(start + column[:, None] * matrix.column_stride + row[None, :], mask, 0)


@triton.jit
def read_weights(weights, member, row, live):
    weight = live.to(tl.float64)
    if weights is not None:
        weight = read_vector(weights, member, row, live)
    return weight


@triton.jit
def look_up(table, levels, factors, member, column, row, live, mask):
    """The sum of each row's entries in `table`, as `Layout.look_up` gives it."""
    total = tl.zeros(mask.shape, tl.float64)
    codes = levels.start + row
    for _ in range(factors):
        total += read_matrix(table, member, column, tl.load(codes, live, 0), mask)
        codes += levels.column_stride
    return total
