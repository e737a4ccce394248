"""Matrix products whose long dimension is the rows.

They multiply in float64, which neither the TF32 settings nor autocast can degrade.
"""

import torch
from torch import Tensor

from torchest_kernels.blocks import row_blocks
from torchest_kernels.budget import block_rows

_STRIP_ROWS = 512
_MAX_STRIP_CELLS = 64 * 64


def gram(left: Tensor, right: Tensor) -> Tensor:
    """`left [..., a, n]` times `right [..., b, n]` transposed, as float64 `[..., a, b]`."""
    n = left.shape[-1]
    if n and (left.dtype != torch.float64 or right.dtype != torch.float64):
        blocks = row_blocks(n, left.device)
        parts = (gram(left[..., rows].double(), right[..., rows].double()) for rows in blocks)
        return sum(parts, next(parts))
    small = 0 < left.shape[-2] * right.shape[-2] <= _MAX_STRIP_CELLS
    if n < 2 * _STRIP_ROWS or not small or left.ndim > 2 or right.ndim > 2:
        return left.double() @ right.double().mT
    # BLAS does not share out one thin product among threads.
    whole = n - n % _STRIP_ROWS
    left_strips, right_strips = (
        side[:, :whole].unflatten(-1, (-1, _STRIP_ROWS)).transpose(0, 1) for side in (left, right)
    )
    total = torch.bmm(left_strips, right_strips.mT).sum(0)
    return total if whole == n else total + left[:, whole:] @ right[:, whole:].mT


def combine(coef: Tensor, columns: Tensor) -> Tensor:
    """The sum of `columns [..., k, n]` weighted by `coef [..., k]`, as `[..., n]`."""
    row = coef.double()[..., None, :]
    if columns.dtype == torch.float64:
        return (row @ columns).squeeze(-2)
    blocks = columns.split(block_rows(columns.device), -1)
    return torch.cat([(row @ block.double()).to(columns.dtype) for block in blocks], -1).squeeze(-2)
