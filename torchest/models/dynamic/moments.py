"""Moments that are panel instruments times residuals, with each unit as one observation."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.dependence import Dependence, Independent
from torchest.engine.groups import Groups
from torchest.engine.linalg import matvec, reciprocal, weigh
from torchest.engine.model import Estimate, Resampler
from torchest.models.dynamic.instruments import Instruments, unit_blocks
from torchest.models.gmm.estimator import GMM, GMMEstimate
from torchest.models.gmm.moments import Moments, Recentred
from torchest_kernels import batch_shape

#: A run of units' residuals and then any gradient, `[..., c, equations, rows]`.
Residuals = Callable[[slice], Tensor]


@dataclass(frozen=True, eq=False)
class PanelMoments(Moments):
    """Z'r for each unit. A residual is zero in an equation that the unit lacks."""

    instruments: Instruments

    @abstractmethod
    def residuals(self, theta: Tensor, *, gradient: bool = False) -> Residuals: ...

    @abstractmethod
    def shocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The errors for which the first step is efficient; see `Instruments.covariance`."""

    @abstractmethod
    def by_period(self, theta: Tensor) -> Tensor:
        """The residuals to report, `[components, periods, n]`."""

    @abstractmethod
    def differences(self, theta: Tensor) -> Tensor:
        """Residuals between neighbouring periods and their gradient, `[1 + p, periods - 1, n]`."""

    @property
    def n(self) -> int:
        return self.instruments.pool.shape[-1]

    def near(self, estimate: GMMEstimate) -> Self:
        """The same moments, with whatever speeds up many fits close to `estimate`."""
        return self

    def contributions(self, theta: Tensor, rows: slice = slice(None)) -> Tensor:
        return self.instruments.times(self.residuals(theta)(rows)[..., 0, :, :], rows)

    def totals(self, theta: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        residuals = self.residuals(theta, gradient=True)
        by_unit = None if weights is None else weights[..., None, :]
        parts = (
            self.instruments.totals(weigh(residuals(rows), by_unit, rows), rows)
            for rows in self.blocks(theta, weights)
        )
        total = sum(parts, next(parts))
        return total[..., 0, :], total[..., 1:, :].mT

    def slopes(self, theta: Tensor, loadings: Tensor) -> Tensor:
        residuals, matrix = self.residuals(theta, gradient=True), loadings[..., None, :]
        parts = [
            (self.instruments.combine(matrix, rows) * residuals(rows)[..., 1:, :, :]).sum(-2)
            for rows in self.blocks(theta)
        ]
        return torch.cat(parts, -1)

    def curvature(self, theta: Tensor, weights: Tensor | None, loadings: Tensor) -> Tensor | None:
        """By differences of the gradient, whose error does not move the minimum."""
        if self.is_linear:
            return None
        residuals = self.residuals(theta, gradient=True)
        parts = (residuals(rows).double().square().sum((-2, -1)) for rows in self.blocks(theta))
        sizes = sum(parts, next(parts))
        precision = torch.finfo(self.instruments.pool.dtype).eps
        steps = (precision * sizes[..., :1] * reciprocal(sizes[..., 1:])).sqrt()
        moves = pad(torch.diag_embed(steps), (0, 0, 1, 0)).movedim(-2, 0)
        pulls = matvec(self.totals(theta + moves, weights)[1].mT, loadings).movedim(0, -2)
        hessian = (pulls[..., 1:, :] - pulls[..., :1, :]) * reciprocal(steps)[..., None]
        return (hessian + hessian.mT) / 2

    def project(self, theta: Tensor, matrix: Tensor) -> Tensor:
        residuals = self.residuals(theta)
        parts = [
            (self.instruments.combine(matrix, rows) * residuals(rows)).sum(-2)
            for rows in self.blocks(theta)
        ]
        return torch.cat(parts, -1)

    def covariance(self, theta: Tensor, weights: Tensor | None, dependence: Dependence) -> Tensor:
        if not isinstance(dependence, Independent):
            return super().covariance(theta, weights, dependence)
        residuals = self.residuals(theta)

        def part(rows: slice) -> Tensor:
            weighted = weigh(residuals(rows)[..., 0, :, :], weights, rows)
            psi = self.instruments.times(weighted, rows).double()
            return dependence.cross(psi, psi, rows)

        parts = map(part, self.blocks(theta, weights))
        return sum(parts, next(parts))

    def first_step_covariance(self, weights: Tensor | None) -> Tensor:
        return self.instruments.covariance(self.shocks(), weights)

    def squares(self, theta: Tensor, weights: Tensor | None) -> Tensor:
        """Each unit's weighted sum of squared residuals, `[..., n]`."""
        residuals = self.residuals(theta)
        parts = [residuals(rows).double().square().sum(-2) for rows in self.blocks(theta)]
        return weigh(torch.cat(parts, -1), weights, slice(None))[..., 0, :]

    def blocks(self, theta: Tensor, weights: Tensor | None = None) -> Iterator[slice]:
        batch = batch_shape(theta.shape[:-1], None if weights is None else weights.shape[:-1])
        width = math.prod(batch) * self.instruments.equations * (1 + theta.shape[-1])
        return unit_blocks(self.n, width, theta.device)


@dataclass(frozen=True, eq=False)
class PanelGMM(GMM):
    """GMM on `PanelMoments`."""

    @property
    def panel_moments(self) -> PanelMoments:
        moments = self.moments.base if isinstance(self.moments, Recentred) else self.moments
        assert isinstance(moments, PanelMoments)
        return moments

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        assert isinstance(estimate, GMMEstimate)
        moments: Moments = self.panel_moments.near(estimate)
        if isinstance(self.moments, Recentred):
            moments = replace(self.moments, base=moments)
        model = replace(self, moments=moments, windmeijer=False, with_scores=False)
        return _PanelResampler(model, estimate, clusters)


class _PanelResampler(Resampler):
    @property
    def values_per_draw(self) -> int:
        assert isinstance(self.model, PanelGMM)
        moments = self.model.panel_moments
        instruments = moments.instruments
        values = super().values_per_draw + 4 * instruments.size**2
        if not isinstance(self.model.dependence, Independent) or moments is not self.model.moments:
            values += len(instruments.moment) * moments.n
        revised = moments.revised(self.estimate.coef) is not moments
        return values + revised * instruments.pool.numel()
