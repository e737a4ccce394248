"""Sums over, and look-ups by, integer codes in any order."""

import torch
from torch import Tensor

from torchest_kernels import fused, native
from torchest_kernels.memory import empty

_WORDS = {8: torch.float64, 4: torch.float32}
_MIN_FUSED_GATHER = 100_000


def segment_add_(totals: Tensor, values: Tensor, codes: Tensor) -> Tensor:
    """Add `values [..., n]` into `totals [..., size]` at `codes [n]`, reproducibly."""
    values = values.to(totals.dtype).expand(*totals.shape[:-1], -1)
    if totals.device.type == "cpu":
        return totals.scatter_add_(-1, codes.expand(values.shape), values)
    # scatter_add_ uses atomics on CUDA; an accumulating index_put_ sorts instead.
    totals.movedim(-1, 0).index_put_((codes,), values.movedim(-1, 0), accumulate=True)
    return totals


def segment_sum(values: Tensor, codes: Tensor, size: int, factor: Tensor | None = None) -> Tensor:
    """Sums by code, as float64 `[..., size]`, of `values [..., n]`.

    With `factor [..., n]`, they are of each of `values [..., c, n]` times it.
    """
    shape = native.batch_shape(
        values.shape[:-1], None if factor is None else (*factor.shape[:-1], 1)
    )
    dtype = values.dtype if values.dtype in (torch.float32, torch.float64) else torch.float64
    totals = fused.run("segment_sum", values.device, dtype, values, codes, size, factor, shape)
    if totals is not None:
        return totals
    totals = values.new_zeros((*shape, size), dtype=torch.float64)
    if native.can_run(values, factor):
        matrix = (values[None], totals[None]) if values.ndim == 1 else (values, totals)
        _fused_sum(
            codes,
            matrix[0],
            factor,
            matrix[1],
            torch.float32 if values.dtype == torch.bool else dtype,
        )
        return totals
    if factor is not None:
        values = values.double() * factor[..., None, :]
    return segment_add_(totals, values, codes)


def segment_count(codes: Tensor, size: int) -> Tensor:
    """How often each code occurs, as int64 `[size]`."""
    if not native.can_run(codes):
        return torch.bincount(codes, minlength=size)
    totals = codes.new_zeros((1, size), dtype=torch.float64)
    _fused_sum(codes, None, None, totals, torch.float64)
    return totals[0].long()


def _fused_sum(
    codes: Tensor, values: Tensor | None, factor: Tensor | None, totals: Tensor, dtype: torch.dtype
) -> None:
    call = native.Call(totals.shape[:-2], dtype)
    call.plan(len(codes))
    call.integers(len(codes), totals.shape[-2])
    call.read(codes, 1, torch.int64)
    call.read(values, 2)
    call.read(factor, 1)
    call.write(totals, 2)
    call.run("segment_sum")


def gather(table: Tensor, codes: Tensor, out: Tensor | None = None) -> Tensor:
    """`table[..., codes]`, several times faster than indexing on a CPU. Codes must be in range."""
    words = _WORDS.get(table.element_size())
    if words is None or len(codes) < _MIN_FUSED_GATHER or not native.can_run(table, codes):
        return torch.gather(table, -1, codes.expand(*table.shape[:-1], -1), out=out)
    out = empty((*table.shape[:-1], len(codes)), table.dtype, table.device) if out is None else out
    call = native.Call(table.shape[:-1], words)
    call.plan(len(codes))
    call.integers(len(codes))
    call.read(table, 1, table.dtype)
    call.read(codes, 1, torch.int64)
    call.write(out, 1)
    call.run("take")
    return out
