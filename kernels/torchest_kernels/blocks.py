"""Runs of rows that are worked on together, each holding whole segments."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchest_kernels.budget import block_rows
from torchest_kernels.segments import gather, segment_sum

# Shorter runs of equal-length segments do not repay a block of their own.
_MIN_DENSE_ROWS = 4096


def row_blocks(n: int, device: torch.device) -> list[slice]:
    """Cut `n` rows into blocks."""
    size = block_rows(device)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


@dataclass(frozen=True)
class Block:
    """Consecutive segments: a dense `[segments, length]` view, or ragged if `codes` is set."""

    rows: slice
    segments: slice
    codes: Tensor | None

    @property
    def size(self) -> int:
        return self.segments.stop - self.segments.start

    def sum(self, values: Tensor) -> Tensor:
        """`[..., rows]` to `[..., segments]`."""
        if self.codes is not None:
            return segment_sum(values, self.codes, self.size).to(values.dtype)
        return self._dense(values).sum(-1)

    def apply(self, op: Callable[[Tensor, Tensor], Tensor], values: Tensor, by: Tensor) -> Tensor:
        """`op(row's value, its segment's value)` for `values [..., rows]`, `by [..., segments]`."""
        if self.codes is not None:
            return op(values, gather(by, self.codes))
        return op(self._dense(values), by[..., None]).flatten(-2)

    def _dense(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self.size, values.shape[-1] // self.size))


def segment_blocks(lengths: Tensor, codes: Tensor, size: int) -> tuple[Block, ...]:
    """Blocks over rows sorted by `codes`, whose segments have ascending positive `lengths`."""
    sizes = lengths.cpu().numpy()
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    run_edges = np.concatenate([[0], np.flatnonzero(np.diff(sizes)) + 1, [len(sizes)]])
    dense = np.diff(offsets[run_edges]) >= _MIN_DENSE_ROWS
    stretch_edges = run_edges[np.concatenate([[True], dense[1:] | dense[:-1], [True]])]
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], size))
    blocks = []
    for first, last in pairwise(np.union1d(stretch_edges, cuts).tolist()):
        rows = slice(int(offsets[first]), int(offsets[last]))
        ragged = sizes[first] != sizes[last - 1]
        blocks.append(Block(rows, slice(first, last), codes[rows] - first if ragged else None))
    return tuple(blocks)
