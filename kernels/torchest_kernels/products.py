"""Matrix products whose long dimension is the rows."""

import torch
from torch import Tensor

_STRIP_ROWS = 512
_MAX_STRIP_CELLS = 64 * 64


def gram(left: Tensor, right: Tensor) -> Tensor:
    """`left [..., a, n]` times `right [..., b, n]` transposed, as float64 `[..., a, b]`."""
    n = left.shape[-1]
    small = 0 < left.shape[-2] * right.shape[-2] <= _MAX_STRIP_CELLS
    if n < 2 * _STRIP_ROWS or not small or left.ndim > 2 or right.ndim > 2:
        return left.double() @ right.double().mT
    # BLAS does not share out one thin product among threads, and short sums keep float32 exact.
    whole = n - n % _STRIP_ROWS
    left_strips, right_strips = (
        side[:, :whole].unflatten(-1, (-1, _STRIP_ROWS)).transpose(0, 1) for side in (left, right)
    )
    total = torch.bmm(left_strips, right_strips.mT).sum(0, dtype=torch.float64)
    return total if whole == n else total + left[:, whole:] @ right[:, whole:].mT


def combine(coef: Tensor, columns: Tensor) -> Tensor:
    """The sum of `columns [..., k, n]` weighted by `coef [..., k]`, as `[..., n]`."""
    return (coef.to(columns.dtype)[..., None, :] @ columns).squeeze(-2)
