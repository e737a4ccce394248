"""Sums of exponentials as power series, so that refits need not revisit the units."""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

#: With more parameters than this, the terms outnumber the passes that they save.
MAX_PARAMETERS = 2
_DEGREE = 13
# While no exponent moves further than this, the first omitted term is 7e-16 of its sum.
_RADIUS = 0.5


def exponents(p: int, device: torch.device) -> Tensor:
    """The powers `[terms, p]` of the parameters in each term."""
    powers = [k for k in product(range(_DEGREE + 1), repeat=p) if sum(k) <= _DEGREE]
    return torch.tensor(powers, device=device)


def monomials(values: Tensor, powers: Tensor) -> Tensor:
    """The products `[terms, ...]` of `values [p, ...]` raised to `powers [terms, p]`."""
    ladder = torch.cat([torch.ones_like(values)[None], values.expand(_DEGREE, *values.shape)])
    return ladder.cumprod(0)[powers, torch.arange(len(values), device=values.device)].prod(1)


@dataclass(frozen=True, eq=False)
class Series:
    """A function of theta with `derivatives [draws, terms, m]` at `anchor [p]`.

    It is a sum of terms exp(-u'theta), in which no |u| exceeds `reach [p]`.
    """

    anchor: Tensor
    reach: Tensor
    powers: Tensor
    derivatives: Tensor

    def covers(self, theta: Tensor) -> bool:
        return bool(((theta - self.anchor).abs() @ self.reach <= _RADIUS).all())

    def at(self, theta: Tensor) -> Tensor:
        """The value and then the gradient, `[draws, 1 + p, m]`, for `theta [draws, p]`."""
        move, unit = (theta - self.anchor).mT, torch.eye(len(self.anchor), device=theta.device)
        lowered = (self.powers - row for row in (0, *unit.long()))
        factors = [monomials(move, k.clamp_min(0)).mT / _factorial(k) for k in lowered]
        return torch.stack(factors, -2) @ self.derivatives


def _factorial(powers: Tensor) -> Tensor:
    """Of each row, multiplied together; infinite if a power is negative."""
    return (powers.double() + 1).lgamma().sum(-1).exp().round()
