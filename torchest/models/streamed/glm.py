"""Generalised linear models on blocks: one pass for each Newton step."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Self

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate
from torchest.engine.linalg import (
    diagonal,
    identity,
    independent_in_gram,
    matvec,
    orthonormalize,
    solve_positive,
)
from torchest.engine.model import Draws, Estimate, Resampler
from torchest.engine.newton import Local, Solution, newton
from torchest.engine.status import Status
from torchest.engine.streamed.blocks import NOT_HELD, Block, Blocks, Members
from torchest.engine.streamed.partition import draws_in, weights_on
from torchest.engine.streamed.scores import BlockResampler, BlockScores, BlockValues
from torchest.models.glm.families import Family, Gaussian
from torchest.models.glm.glm import GLM
from torchest.models.glm.objective import Objective, weighted_rows
from torchest.models.linear.least_squares import normal_loglik
from torchest.models.streamed.projection import IndexPart, Projection, Regression
from torchest_kernels import NewtonTerms, within

_LOST_SHARE = {torch.float64: 1e-11, torch.float32: 1e-6}


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The search runs in `transform [k, q]` times the regressors less their `effects [k, levels]`.

    Those q columns are orthonormal at the start, and leave out what is not `identified [k]`.
    `sizes [k]` are the regressors' norms there, and `scale` is the Newton solver's.
    """

    effects: Tensor
    transform: Tensor
    identified: Tensor
    sizes: Tensor
    scale: Tensor

    def regressors(self, part: IndexPart) -> Tensor:
        x = Regression(part.effects.layout, part.columns[:-1], None, None).residuals(self.effects)
        return (self.transform.mT @ x.double()).to(x.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamedGLMEstimate(BlockScores, IndexEstimate):
    """`theta` holds the slopes in the `coordinates`, then the small effects.

    `moving [k]` marks the regressors that have a large part in the last step.
    """

    coordinates: Coordinates
    theta: Tensor
    moving: Tensor
    loglik: Tensor
    statistics: dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class StreamedGLM(GLM):
    """Only Poisson may have units, which are conditioned out. `typical` is near the mean outcome.

    Rows that regressors separate are not dropped: the fit ends as DIVERGING.
    """

    blocks: Blocks[IndexPart] = field(kw_only=True)
    typical: float = field(kw_only=True)

    @classmethod
    def on(cls, blocks: Blocks[IndexPart], family: Family, hessian: str, typical: float) -> Self:
        return cls(NOT_HELD, NOT_HELD, family, hessian, blocks=blocks, typical=typical)

    def fit(self, start: Estimate | None = None) -> IndexEstimate:
        if isinstance(start, StreamedGLMEstimate):
            return self._finish(start.coordinates, self.solve(start.coordinates, start.theta))
        coordinates, theta = replace(self, weights=None)._start()
        return self._finish(coordinates, self.solve(coordinates, theta))

    def solve(self, coordinates: Coordinates, start: Tensor) -> Solution:
        draws, q, dtype = draws_in(self.weights), coordinates.transform.shape[-1], self.blocks.dtype
        batch, evaluations = () if draws is None else (draws,), count()
        # The 8-norm bounds each column's largest value closely, and is a sum.
        reach = start.new_ones(len(start))
        reach[q:] *= draws is None  # In a draw an effect may run off, and leave the slopes alone.

        def linearize(theta: Tensor) -> Local:
            is_first = next(evaluations) == 0

            def regression(block: Block[IndexPart], members: Members) -> Regression:
                objective, _, terms = self._at(coordinates, theta, block, members)
                x, sums = objective.x, [terms.loglik]
                if is_first:
                    powers = x.double().square().square_().square_().sum(-1)
                    sums.append(powers.expand(*terms.loglik.shape, -1))
                layout = block.data.effects.layout
                return Regression(layout, x, terms.residual, terms.curvature, sums)

            projection = Projection.of(self.blocks, regression, draws)
            hessian, pull = projection.cross[..., :q, :q], projection.cross[..., :q, q]
            slopes = solve_positive(hessian, pull[..., None]).squeeze(-1)
            if is_first:
                reach[:q] = torch.atleast_2d(projection.besides[1])[0] ** (1 / 8)
                present = diagonal(hessian) > _LOST_SHARE[dtype] * projection.raw_squares[..., :q]
                sound = present & independent_in_gram(hessian, _LOST_SHARE[dtype])
                slopes = slopes.where(sound.all(-1, keepdim=True), torch.nan)
            alone = projection.effects[..., q, :]
            levels = alone - matvec(projection.effects[..., :q, :].mT, slopes)
            decrement = (slopes * pull).sum(-1) + (alone * projection.by_level[..., q, :]).sum(-1)
            return Local(-projection.besides[0], torch.cat([slopes, levels], -1), decrement)

        return newton(
            linearize,
            start.expand(*batch, -1),
            coordinates.scale.expand(batch),
            movement=None if type(self.family) is Gaussian else lambda step: step.abs() @ reach,
            patient=self.family.side(start[:0]) is None,
            dtype=dtype,
        )

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        assert isinstance(estimate, StreamedGLMEstimate)
        return _Refits(self, estimate, clusters, 2 * (len(estimate.theta) + 2) ** 2)

    def loglik(self, estimate: Estimate) -> Tensor:
        assert isinstance(estimate, StreamedGLMEstimate)
        return estimate.loglik

    def statistics(self, estimate: IndexEstimate) -> dict[str, Tensor]:
        assert isinstance(estimate, StreamedGLMEstimate)
        return estimate.statistics

    def _start(self) -> tuple[Coordinates, Tensor]:
        """The coordinates and a starting point, from one weighted regression."""

        def regression(block: Block[IndexPart], _: Members) -> Regression:
            part, y = block.data, block.data.columns[-1]
            average = y.new_full((), abs(self.typical)).maximum(y.abs().mean() / 2)
            target = self.family.starting_index(y, average.clamp_min(torch.finfo(y.dtype).tiny))
            weights = self.family.information(target)
            weights = weights if block.weights is None else weights * block.weights
            sizes = weights * y.square() if type(self.family) is Gaussian else weights
            target = target if part.offset is None else target - part.offset
            scale = sizes.sum(dtype=torch.float64)
            return Regression(part.effects.layout, part.columns[:-1], target, weights, [scale])

        projection = Projection.of(self.blocks, regression, None)
        triangle = projection.triangle(self.blocks, regression, None)
        basis = orthonormalize(triangle[:, :-1], projection.noise(self.blocks.dtype)[:-1])
        slopes = matvec(basis.q.mT, triangle[:, -1])[basis.kept]
        transform, (scale,) = basis.inverse[:, basis.kept], projection.besides
        sizes = torch.linalg.vector_norm(triangle[:, :-1], dim=0)
        coordinates = Coordinates(projection.effects[:-1], transform, basis.kept, sizes, scale)
        return coordinates, torch.cat([slopes, projection.effects[-1]])

    def _at(
        self, coordinates: Coordinates, theta: Tensor, block: Block[IndexPart], members: Members
    ) -> tuple[Objective, Tensor, NewtonTerms]:
        """The block's own objective, and its index and terms at `theta`."""
        part, theta, offset = block.data, theta[members], block.data.offset
        if offset is not None and part.effects:  # Its level would only risk an overflow.
            offset = offset.clone()
            within(part.effects.layout, offset[None], None, out=offset[None])
        weights, x = weights_on(block, members, self.weights), coordinates.regressors(part)
        model = GLM(part.columns, part.effects, self.family, weights=weights, offset=offset)
        objective = Objective(
            model=model,
            family=self.family,
            weights=weights,
            x=x,
            scale=coordinates.scale.expand(theta.shape[:-1]),
            **dict.fromkeys(("transform", "removed", "identified", "damping"), NOT_HELD),
        )
        units = theta.new_zeros((*theta.shape[:-1], part.effects.n_units))
        full = torch.cat([theta[..., : len(x)], units, theta[..., len(x) :]], -1)
        return objective, *objective.conditioned(full)[1:]

    def _final(
        self, coordinates: Coordinates, theta: Tensor, block: Block[IndexPart], members: Members
    ) -> tuple[Regression, Tensor, Objective, Tensor, NewtonTerms]:
        objective, index, terms = self._at(coordinates, theta, block, members)
        curvature, score = terms.curvature, terms.residual * terms.curvature
        if self.hessian == "expected" and not self.family.is_canonical:
            weight, at = weighted_rows(objective.weights, index, slice(None))
            curvature = weight * self.family.information(at)
        regression = Regression(block.data.effects.layout, objective.x, None, curvature)
        return regression, score, objective, index, terms

    def _finish(self, coordinates: Coordinates, solution: Solution) -> IndexEstimate:
        final, family = partial(self._final, coordinates, solution.theta), self.family

        def regression(block: Block[IndexPart], members: Members) -> Regression:
            plain, score, objective, index, terms = final(block, members)
            pearson = self._pearson(objective, index, terms.residual, score)
            y, index, total = (
                objective.model.outcome.double(),
                index.double(),
                objective.model.total,
            )
            a, b, value = (
                y - self.typical,
                family.mean(index) - self.typical,
                family.loglik(y, index),
            )
            rows = [value + family.constant(y), family.saturated(y) - value, torch.ones_like(y)]
            sums = map(total, [*rows, a, b, a * a, a * b, b * b])
            return replace(plain, besides=[pearson, *sums])

        def scores(block: Block[IndexPart], members: Members) -> Tensor:
            plain, score, *_ = final(block, members)
            return plain.residuals(projection.effects[members]).mul_(score[..., None, :])

        draws = draws_in(self.weights)
        projection = Projection.of(self.blocks, regression, draws)
        pearson, loglik, gap, mass, a, b, aa, ab, bb = projection.besides
        inverse = solve_positive(projection.cross, identity(projection.cross.shape[-1], mass))
        lost = (solution.status == Status.CONVERGED) & ~inverse.sum((-2, -1)).isfinite()
        transform = coordinates.transform
        coef = matvec(transform, solution.theta[..., : transform.shape[-1]])
        step = solution.last_step[..., : transform.shape[-1]]
        change = matvec(transform, step).abs() * coordinates.sizes
        r2 = (ab - a * b / mass).square() / ((aa - a * a / mass) * (bb - b * b / mass))
        return StreamedGLMEstimate(
            coef=coef,
            identified=coordinates.identified.expand(coef.shape),
            status=torch.where(lost, Status.SINGULAR, solution.status),
            steps=solution.steps,
            bread=transform @ inverse,
            score_columns=BlockValues(self.blocks, scores, draws),  # type: ignore[arg-type]
            information_inverse=transform @ inverse @ transform.mT,
            pearson=pearson,
            has_dispersion=family.has_dispersion,
            coordinates=coordinates,
            theta=solution.theta,
            moving=change > 0.01 * torch.linalg.vector_norm(step, dim=-1, keepdim=True),
            loglik=normal_loglik(-2 * loglik, mass) if isinstance(family, Gaussian) else loglik,
            statistics={"deviance": 2 * gap, "pearson": pearson, "r2": r2},
            **dict.fromkeys(("index", "effects", "effects_coef", "curvature"), NOT_HELD),
            whitener=NOT_HELD,
        )


class _Refits(BlockResampler):
    """Leaves out the pass that only variances need."""

    model: StreamedGLM
    estimate: StreamedGLMEstimate

    def refit(self, weights: Tensor) -> Draws:
        model, coordinates = self.model, self.estimate.coordinates
        drawn = model.reweighted(self.clusters.spread(weights.to(model.blocks.dtype)))
        solution = drawn.solve(coordinates, self.estimate.theta)
        slopes = solution.theta[..., : coordinates.transform.shape[-1]]
        return Draws(matvec(coordinates.transform, slopes), solution.status)
