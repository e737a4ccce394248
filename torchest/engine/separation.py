"""Proof that rows are separated: that the likelihood has no maximum until they are dropped.

Rows are separated if some combination z of the regressors and effects is zero on all other
rows and points, on each of them, to the bound at which its outcome sits. A diverging Newton
search suggests z, and a projection makes it exact or refutes it. Conversely, a search whose step
vanishes on every row proves that no such z is left.
"""

import torch
from torch import Tensor

from torchest.engine.absorb import Absorber
from torchest.engine.effects import Effects
from torchest.engine.linalg import matvec, orthonormalize
from torchest_kernels import combine

_CLEARLY_NONZERO = 1e-5


def certify(
    x: Tensor, effects: Effects, active: Tensor, side: Tensor, direction: Tensor, suspects: Tensor
) -> Tensor:
    """Those `suspects [..., n]` that are provably separated.

    `direction [..., n]` lies in the span of `x [..., k, n]` and the effects; `side` is -1 or +1
    for an outcome at its lower or upper bound, and 0 between.
    """
    threshold = (direction * active).abs().amax(-1, keepdim=True)
    threshold *= max(_CLEARLY_NONZERO, 100 * torch.finfo(x.dtype).eps)
    suspects = suspects & active & (side != 0)
    while bool(suspects.any()):
        others = active & ~suspects
        exact = _residual(direction, x, effects, others.to(x.dtype))
        vanishes = (exact * others).abs().amax(-1, keepdim=True) < threshold / 10
        confirmed = suspects & (side * exact > threshold) & vanishes
        if torch.equal(confirmed, suspects):
            break
        suspects = confirmed
    return suspects


def _residual(direction: Tensor, x: Tensor, effects: Effects, weights: Tensor) -> Tensor:
    """On every row, `direction` less its fit to `x` and the effects on the weighted rows."""
    within = Absorber(effects, weights, x.dtype).residualize(x, last=direction)
    triangle = within.triangle
    basis = orthonormalize(triangle[..., :-1], within.noise[..., :-1])
    coef = matvec(basis.pseudo_inverse, triangle[..., -1])
    return within.columns[..., -1, :] - combine(coef, within.columns[..., :-1, :])
