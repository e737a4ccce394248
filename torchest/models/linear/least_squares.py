"""Least squares and two-stage least squares with absorbed effects."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.absorb import Absorber, Within
from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate, IndexModel
from torchest.engine.model import Estimate, Resampler
from torchest.engine.status import Status
from torchest.models.linear.cluster_grams import GramResampler
from torchest.models.linear.equation import Equation
from torchest_kernels import Layout, combine, linear_index


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearEstimate(IndexEstimate):
    """Adds the columns with effects removed, and the residuals."""

    within: Within
    residual: Tensor
    instruments_kept: Tensor


@dataclass(frozen=True, eq=False)
class LeastSquares(IndexModel):
    """E[z (y - x'b - effects)] = 0, with z = x unless `equation` names instruments."""

    equation: Equation

    def fit(self, start: Estimate | None = None) -> LinearEstimate:
        absorber = Absorber(self.effects, self.weights, self.columns.dtype)
        if self.offset is None:
            return self.solve(absorber.residualize(self.columns), self.equation)
        within = absorber.residualize(self.columns[..., :-1, :], last=self.outcome - self.offset)
        return self.solve(within, self.equation)

    def first_stages(self, estimate: LinearEstimate) -> list[LinearEstimate]:
        """The regression of each endogenous regressor on all instruments."""
        return [self.solve(estimate.within, equation) for equation in self.equation.first_stages()]

    def solve(self, within: Within, equation: Equation) -> LinearEstimate:
        """The fit to columns from which the effects have been removed."""
        solution = equation.solve(within.triangle, within.noise)
        recipe = equation.residual_recipe(solution.coef, within.triangle.shape[-1])
        columns = within.columns
        residual = linear_index(Layout(columns.shape[-1], columns.device), columns, recipe)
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
            within_squares = estimate.within.triangle[..., -1].square().sum(-1)
            statistics["r2_within"] = 1 - estimate.pearson / within_squares
        return statistics


def normal_loglik(ssr: Tensor, nobs: Tensor) -> Tensor:
    """The normal log likelihood at its maximum over the variance."""
    return -nobs / 2 * (1 + torch.log(2 * math.pi * ssr / nobs))
