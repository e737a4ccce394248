"""Models whose mean is a function of one linear index, x'b + effects + offset."""

from abc import abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchest.engine.absorb import effects_leverage
from torchest.engine.effects import Effects
from torchest.engine.model import Estimate, Model
from torchest_kernels import batch_shape, row_blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexEstimate(Estimate):
    """Adds the fitted `index [..., n]` and the effects' coefficients `[..., levels]`.

    `curvature [..., n]` weighs the rows in the Hessian, and `whitener [..., m, q]` makes the
    score columns orthonormal under it.
    """

    index: Tensor
    effects: Effects
    effects_coef: Tensor
    curvature: Tensor | None
    whitener: Tensor

    def leverage(self) -> Tensor:
        curvature = None if self.curvature is None else self.curvature.double()
        parts = [
            (self.whitener.mT @ self.score_columns[..., rows].double()).square().sum(-2)
            for rows in row_blocks(self.index.shape[-1], self.index.device)
        ]
        total = torch.cat(parts, -1) + effects_leverage(self.effects, curvature)
        return total if curvature is None else total * curvature


@dataclass(frozen=True, eq=False)
class IndexModel(Model):
    """`columns [..., c, n]`, in the order that `effects` asks for, end with the outcome."""

    columns: Tensor
    effects: Effects
    offset: Tensor | None = field(default=None, kw_only=True)

    @property
    def outcome(self) -> Tensor:
        return self.columns[..., -1, :]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        given = (self.outcome, self.weights, self.offset)
        return batch_shape(*(rows.shape[:-1] for rows in given if rows is not None))

    @abstractmethod
    def fit(self, start: Estimate | None = None) -> IndexEstimate: ...

    @abstractmethod
    def mean(self, index: Tensor) -> Tensor:
        """The outcome's conditional mean."""

    @abstractmethod
    def statistics(self, estimate: IndexEstimate) -> dict[str, Tensor]:
        """Measures of fit, by name."""

    def total(self, values: Tensor) -> Tensor:
        """The weighted sum of `values [..., n]`, in float64."""
        if self.weights is not None:
            values = torch.where(self.weights > 0, values * self.weights, 0)
        return values.sum(-1, dtype=torch.float64)

    def average(self, values: Tensor) -> Tensor:
        """The weighted mean of `values [..., n]`, as `[..., 1]`."""
        mass = (
            values.shape[-1] if self.weights is None else self.weights.sum(-1, dtype=torch.float64)
        )
        return (self.total(values) / mass)[..., None].to(values.dtype)
