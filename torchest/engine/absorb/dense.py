"""The other effects' normal equations, when they are few enough to factorise."""

import torch
from torch import Tensor

from torchest.engine.absorb.units import UnitMeans
from torchest.engine.effects import Effects
from torchest.engine.linalg import diagonal, identity, reciprocal
from torchest_kernels import gram, segment_add_

# The system is singular by construction. A ridge makes it factorise; refinement removes the bias.
_RIDGE = {torch.float64: 1e-11, torch.float32: 1e-5}
_REFINEMENTS = 3


def is_affordable(effects: Effects) -> bool:
    """Whether forming and factorising costs less than iterating would."""
    levels = effects.n_rest
    return (effects.n_units + levels) * levels**2 <= 1e8 + 500 * len(effects.units.codes)


class DenseSystem:
    """S = D'WD for the other effects' dummies D, centred within units; `[..., L, L]`."""

    tolerance = 0.0

    def __init__(self, units: UnitMeans, dtype: torch.dtype) -> None:
        effects, size = units.effects, units.effects.n_rest
        batch = units.inverse_mass.shape[:-1]
        raw = units.inverse_mass.new_zeros((*batch, size * size))
        between = raw.new_zeros((*batch, size, size))
        for block in effects.blocks:
            weights = units.row_weights(block.rows)
            unit = effects.units.codes[block.rows] - block.segments.start
            levels = [f.codes[block.rows] + at for at, f in zip(effects.rest_offsets, effects.rest)]
            cells = raw.new_zeros((*batch, size * block.size))
            for level in levels:
                segment_add_(cells, weights, level * block.size + unit)
                for other in levels:
                    segment_add_(raw, weights, level * size + other)
            cells = cells.unflatten(-1, (size, block.size))
            between += gram(cells * units.inverse_mass[..., None, block.segments], cells)
        raw = raw.unflatten(-1, (size, size))
        self._scale = reciprocal(diagonal(raw)).sqrt()[..., None]
        self._matrix = (raw - between) * self._scale * self._scale.mT
        ridge = _RIDGE[dtype] * identity(size, raw)
        self._factor, info = torch.linalg.cholesky_ex(self._matrix + ridge)
        self._factorised = info == 0

    def solve(self, rhs: Tensor, floor: Tensor, reduction: float = 0.0) -> tuple[Tensor, Tensor]:
        """Solutions for `rhs [..., c, L]`, to rounding whatever is asked, and success by member."""
        scaled = self._scale * rhs.mT
        solution = self._back_substitute(scaled)
        for _ in range(_REFINEMENTS):
            solution = solution + self._back_substitute(scaled - self._matrix @ solution)
        return (self._scale * solution).mT, self._factorised

    def inverse_root(self) -> Tensor:
        """Rows `[..., L, L]` whose centred dummy combinations are orthonormal, or zero."""
        values, vectors = torch.linalg.eigh(self._matrix)
        scale = torch.where(values > _RIDGE[torch.float64], reciprocal(values).sqrt(), 0)
        return (self._scale * vectors * scale[..., None, :]).mT

    def _back_substitute(self, rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, rhs, upper=False)
        return torch.linalg.solve_triangular(self._factor.mT, half, upper=True)
