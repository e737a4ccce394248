"""Sums over, and look-ups by, integer codes in any order."""

import torch
from torch import Tensor


def segment_add_(totals: Tensor, values: Tensor, codes: Tensor) -> Tensor:
    """Add `values [..., n]` into `totals [..., size]` at `codes [n]`, reproducibly."""
    values = values.to(totals.dtype).expand(*totals.shape[:-1], -1)
    if totals.device.type == "cpu":
        return totals.scatter_add_(-1, codes.expand(values.shape), values)
    # scatter_add_ uses atomics on CUDA; an accumulating index_put_ sorts instead.
    totals.movedim(-1, 0).index_put_((codes,), values.movedim(-1, 0), accumulate=True)
    return totals


def segment_sum(values: Tensor, codes: Tensor, size: int) -> Tensor:
    """Sums of `values [..., n]` by code, as float64 `[..., size]`."""
    totals = values.new_zeros((*values.shape[:-1], size), dtype=torch.float64)
    return segment_add_(totals, values, codes)


def gather(table: Tensor, codes: Tensor) -> Tensor:
    """`table[..., codes]`, several times faster than indexing on a CPU."""
    return table.gather(-1, codes.expand(*table.shape[:-1], -1))
