"""Models whose mean is a function of one linear index, x'b + effects + offset."""

from abc import abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchest.engine.absorb import Absorber
from torchest.engine.effects import Effects
from torchest.engine.model import Estimate, Model
from torchest_kernels import combine, empty


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexEstimate(Estimate):
    """Adds the fitted `index [..., n]` and the effects' coefficients `[..., levels]`.

    `curvature [..., n]` weighs the rows in the Hessian, and `whitener [..., m, q]` makes the
    score columns orthonormal under it. `separated [..., n]` marks rows that got no weight
    because the model fits them perfectly.
    """

    index: Tensor
    effects: Effects
    effects_coef: Tensor
    curvature: Tensor | None
    whitener: Tensor
    separated: Tensor | None = None

    def leverage(self) -> Tensor:
        curvature = None if self.curvature is None else self.curvature.double()
        parts = [
            (self.whitener.mT @ self.score_columns[..., block.rows].double()).square().sum(-2)
            for block in self.effects.blocks
        ]
        total = torch.cat(parts, -1) + Absorber(self.effects, curvature, torch.float64).leverage()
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
    def batch_shape(self) -> torch.Size:
        given = (self.outcome, self.weights, self.offset)
        return torch.broadcast_shapes(*(rows.shape[:-1] for rows in given if rows is not None))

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
        return (self.total(values) / self.total(torch.ones_like(values)))[..., None].to(
            values.dtype
        )


def linear_index(x: Tensor, effects: Effects, theta: Tensor) -> Tensor:
    """x'b + effects for every row; `theta [..., k + levels]` holds b and then the effects."""
    k, n = x.shape[-2:]
    index = empty((*torch.broadcast_shapes(x.shape[:-2], theta.shape[:-1]), n), x.dtype, x.device)
    for block in effects.blocks:
        slopes_part = combine(theta[..., :k], x[..., block.rows])
        index[..., block.rows] = effects.add(block, slopes_part, theta[..., k:])
    return index
