"""Least squares and two-stage least squares with absorbed effects."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.absorb import Absorber, Within
from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate, IndexModel
from torchest.engine.linalg import root
from torchest.engine.model import Estimate, Resampler
from torchest.engine.status import Status
from torchest.models.linear.cluster_grams import GramResampler
from torchest.models.linear.equation import Equation
from torchest_kernels import combine, empty


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearEstimate(IndexEstimate):
    """Adds the columns with effects removed, their triangular root and the residuals."""

    within: Within
    triangle: Tensor
    residual: Tensor
    instruments_kept: Tensor


@dataclass(frozen=True, eq=False)
class LeastSquares(IndexModel):
    """E[z (y - x'b - effects)] = 0, with z = x unless `equation` names instruments."""

    equation: Equation

    def fit(self, start: Estimate | None = None) -> LinearEstimate:
        columns = self.columns
        if self.offset is not None:
            columns = columns.expand(*self.batch_shape, -1, -1).clone()
            columns[..., -1, :] -= self.offset
        absorber = Absorber(self.effects, self.weights, columns.dtype)
        within = absorber.residualize(columns, overwrite=self.offset is not None)
        return self._estimate(within, root(within.columns, self.weights), self.equation)

    def first_stages(self, estimate: LinearEstimate) -> list[LinearEstimate]:
        """The regression of each endogenous regressor on all instruments."""
        return [
            self._estimate(estimate.within, estimate.triangle, equation)
            for equation in self.equation.first_stages()
        ]

    def _estimate(self, within: Within, triangle: Tensor, equation: Equation) -> LinearEstimate:
        solution = equation.solve(triangle, within.noise)
        recipe = equation.residual_recipe(solution.coef, triangle.shape[-1])
        columns = within.columns
        residual = empty((*recipe.shape[:-1], columns.shape[-1]), columns.dtype, columns.device)
        for block in self.effects.blocks:
            residual[..., block.rows] = combine(recipe, columns[..., block.rows])
        return LinearEstimate(
            coef=solution.coef,
            identified=solution.identified,
            status=torch.where(within.converged, solution.status, Status.NOT_ABSORBED),
            bread=solution.bread,
            score_columns=columns[..., : equation.n_instruments, :],
            score_factor=residual if self.weights is None else residual * self.weights,
            information_inverse=solution.inverse_gram,
            pearson=self.total(residual.square()),
            has_dispersion=True,
            index=self.columns[..., equation.outcome, :] - residual,
            effects=self.effects,
            effects_coef=combine(recipe, within.coef),
            curvature=self.weights,
            whitener=solution.whitener,
            within=within,
            triangle=triangle,
            residual=residual,
            instruments_kept=solution.instruments_kept,
        )

    def mean(self, index: Tensor) -> Tensor:
        return index

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        assert isinstance(estimate, LinearEstimate)
        shortcut = GramResampler.if_possible(
            self, self.equation, estimate, estimate.within, clusters
        )
        return shortcut or super().resampler(estimate, clusters)

    def loglik(self, estimate: Estimate) -> Tensor | None:
        if self.equation.n_endogenous or estimate.pearson is None:
            return None
        return normal_loglik(estimate.pearson, self.total(torch.ones_like(self.outcome)))

    def statistics(self, estimate: IndexEstimate) -> dict[str, Tensor]:
        assert isinstance(estimate, LinearEstimate) and estimate.pearson is not None
        y = self.outcome if self.offset is None else self.outcome - self.offset
        statistics = {
            "ssr": estimate.pearson,
            "r2": 1 - estimate.pearson / self.total((y - self.average(y)).square()),
            "r2_uncentered": 1 - estimate.pearson / self.total(y.square()),
        }
        if self.effects:
            within_squares = estimate.triangle[..., -1].square().sum(-1)
            statistics["r2_within"] = 1 - estimate.pearson / within_squares
        return statistics


def normal_loglik(ssr: Tensor, nobs: Tensor) -> Tensor:
    """The normal log likelihood at its maximum over the variance."""
    return -nobs / 2 * (1 + torch.log(2 * math.pi * ssr / nobs))
