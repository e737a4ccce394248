"""Least squares and two-stage least squares on blocks."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchest.engine.absorb import Within
from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate
from torchest.engine.linalg import matvec
from torchest.engine.model import Estimate, Resampler
from torchest.engine.streamed.blocks import NOT_HELD, Block, Blocks, Members
from torchest.engine.streamed.partition import draws_in, weights_on
from torchest.engine.streamed.scores import BlockResampler, BlockScores, BlockValues
from torchest.models.linear.equation import Equation
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate, normal_loglik
from torchest.models.streamed.projection import IndexPart, Projection, Regression
from torchest_kernels import combine


@dataclass(frozen=True, eq=False)
class _Within(Within):
    """`coef` holds the small effects only. `outcome [..., 3]` has its sums of powers 0 to 2."""

    outcome: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamedLinearEstimate(BlockScores, LinearEstimate):
    within: _Within


@dataclass(frozen=True, eq=False)
class StreamedLeastSquares(LeastSquares):
    """One pass, and a second if the columns are ill conditioned. Each variance takes one more.

    `typical` is near the mean of the outcome less its offset: its variance is summed about that.
    """

    blocks: Blocks[IndexPart]
    typical: float
    has_effects: bool

    @classmethod
    def on(
        cls, blocks: Blocks[IndexPart], equation: Equation, typical: float, has_effects: bool
    ) -> Self:
        return cls(NOT_HELD, NOT_HELD, equation, blocks, typical, has_effects)

    def fit(self, start: Estimate | None = None) -> LinearEstimate:
        draws = draws_in(self.weights)
        projection = Projection.of(self.blocks, self._regression, draws)
        triangle = projection.triangle(self.blocks, self._regression, draws)
        noise, (outcome,) = projection.noise(self.blocks.dtype), projection.besides
        within = _Within(NOT_HELD, triangle, projection.effects, noise, NOT_HELD, outcome)
        return self.solve(within, self.equation)

    def _regression(self, block: Block[IndexPart], members: Members) -> Regression:
        part, weights = block.data, weights_on(block, members, self.weights)
        y = part.columns[-1] if part.offset is None else part.columns[-1] - part.offset
        gap = y.double() - self.typical
        powers = torch.stack([torch.ones_like(gap), gap, gap.square()])
        sums = powers.sum(-1) if weights is None else weights.double() @ powers.T
        return Regression(part.effects.layout, part.columns[:-1], y, weights, [sums])

    def solve(self, within: Any, equation: Equation) -> LinearEstimate:
        solution = equation.solve(within.triangle, within.noise)
        recipe = equation.residual_recipe(solution.coef, within.triangle.shape[-1])

        def scores(block: Block[IndexPart], members: Members) -> Tensor:
            regression = self._regression(block, members)
            columns = regression.residuals(within.coef[members])
            factor = combine(recipe[members], columns)
            factor = factor if regression.weights is None else factor * regression.weights
            return columns[..., : equation.n_instruments, :].mul_(factor[..., None, :])

        return StreamedLinearEstimate(
            coef=solution.coef,
            identified=solution.identified,
            status=solution.status,
            bread=solution.bread,
            score_columns=BlockValues(self.blocks, scores, draws_in(self.weights)),  # type: ignore[arg-type]
            information_inverse=solution.inverse_gram,
            pearson=matvec(within.triangle, recipe).square().sum(-1),
            has_dispersion=True,
            whitener=solution.whitener,
            within=within,
            instruments_kept=solution.instruments_kept,
            **dict.fromkeys(("index", "effects", "effects_coef", "curvature"), NOT_HELD),
            residual=NOT_HELD,
        )

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        assert isinstance(estimate, LinearEstimate)
        return BlockResampler(self, estimate, clusters, 2 * sum(estimate.within.coef.shape) ** 2)

    def loglik(self, estimate: Estimate) -> Tensor | None:
        assert isinstance(estimate, StreamedLinearEstimate) and estimate.pearson is not None
        mass = estimate.within.outcome[..., 0]
        return None if self.equation.n_endogenous else normal_loglik(estimate.pearson, mass)

    def statistics(self, estimate: IndexEstimate) -> dict[str, Tensor]:
        assert isinstance(estimate, StreamedLinearEstimate) and estimate.pearson is not None
        mass, total, squares = estimate.within.outcome.unbind(-1)
        centred = squares - total.square() / mass
        totals = {
            "r2": centred,
            "r2_uncentered": centred + mass * (self.typical + total / mass) ** 2,
        }
        if self.has_effects:
            totals["r2_within"] = estimate.within.triangle[..., -1].square().sum(-1)
        shares = {name: 1 - estimate.pearson / value for name, value in totals.items()}
        return {"ssr": estimate.pearson} | shares
