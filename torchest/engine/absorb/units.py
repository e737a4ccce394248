"""Exact elimination of the leading effect."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchest.engine.effects import Effects
from torchest.engine.linalg import reciprocal, weigh
from torchest_kernels import Block


@dataclass(frozen=True)
class UnitMeans:
    """Weighted means by unit. A unit with no weight has mean zero."""

    effects: Effects
    weights: Tensor | None
    inverse_mass: Tensor

    @classmethod
    def of(cls, effects: Effects, weights: Tensor | None) -> Self:
        if weights is None:
            mass = effects.units.counts().double()
        else:
            mass = torch.cat([block.sum(weights[..., block.rows]) for block in effects.blocks], -1)
        return cls(effects, weights, reciprocal(mass))

    def center(self, block: Block, columns: Tensor) -> tuple[Tensor, Tensor]:
        """A block's `columns [..., c, rows]` less their unit means, and those means."""
        totals = block.sum(weigh(columns, self.weights, block.rows))
        means = totals * self.inverse_mass[..., None, block.segments].to(totals.dtype)
        return block.apply(torch.sub, columns, means), means

    def row_weights(self, rows: slice = slice(None)) -> Tensor:
        """The weights in float64, as ones if there are none."""
        if self.weights is None:
            return torch.ones_like(self.effects.units.codes[rows], dtype=torch.float64)
        return self.weights[..., rows].double()

    def rest_mass(self) -> Tensor:
        """The total weight of each level of the other effects, `[..., n_rest]`."""
        weights = self.row_weights()
        return torch.cat([factor.sum(weights) for factor in self.effects.rest], -1)
