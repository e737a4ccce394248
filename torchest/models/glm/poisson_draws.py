"""Poisson refits in which one read of the rows serves many draws."""

import torch
from torch import Tensor

from torchest.engine.cluster_grams import cluster_grams, is_affordable
from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate, IndexModel
from torchest.engine.linalg import diagonal, independent_in_gram, inverse_on, matvec, reciprocal
from torchest.engine.model import Draws, Resampler
from torchest.engine.newton import step_budget
from torchest.engine.status import Status
from torchest_kernels import poisson_scores, row_blocks, segment_sum

_MAX_PASSES = 30
# The error left in any row's index, and the largest step that may be the last.
_TOLERANCE = {torch.float64: (2e-9, 1e-4), torch.float32: (1e-4, 1e-2)}
_MIN_SHARE = 1e-6
_DRAWS_PER_PASS = 16


class PoissonResampler(Resampler):
    """Iterates on the score from each draw's Hessian at the estimate, with BFGS updates.

    That Hessian and the first score are products of the weights with sums by cluster. The
    unknowns are changes in the slopes on the estimate's score columns and in the small effects.
    A draw that loses rank or does not settle is fitted in full instead.
    """

    def __init__(self, model: IndexModel, estimate: IndexEstimate, clusters: Groups) -> None:
        super().__init__(model, estimate, clusters)
        self._model, self._index = model, estimate.index
        effects, x, score = model.effects, estimate.score_columns, estimate.score_factor
        assert score is not None
        self._levels = levels = effects.n_rest
        self._hessians = cluster_grams(x, estimate.curvature, effects, clusters, levels)
        by_level = [
            segment_sum(score, f.codes * clusters.size + clusters.codes, f.size * clusters.size)
            for f in effects.rest
        ]
        slopes = segment_sum(x, clusters.codes, clusters.size, score)
        self._scores = torch.cat([*(sums.view(-1, clusters.size) for sums in by_level), slopes])
        self._total = self._hessians.sum(-1)
        self._to_coef = estimate.bread @ self._total[levels:, levels:]
        self._kept = independent_in_gram(self._total, 1e-9)
        sizes = torch.stack(
            [x[:, rows].abs().amax(-1) for rows in row_blocks(x.shape[-1], x.device)]
        )
        self._reach = torch.cat([self._total.new_ones(levels), sizes.amax(0)])

    @staticmethod
    def suits(estimate: IndexEstimate, clusters: Groups) -> bool:
        effects, x = estimate.effects, estimate.score_columns
        return (
            (not effects or effects.units.is_nested_in(clusters))
            and is_affordable(x, clusters, effects.n_rest)
            and not (estimate.separated is not None and bool(estimate.separated.any()))
        )

    @property
    def chunk_size(self) -> int:
        return max(1, super().chunk_size // _DRAWS_PER_PASS) * _DRAWS_PER_PASS

    @property
    def values_per_draw(self) -> int:
        block = row_blocks(len(self._index), self._index.device)[0]
        return self.clusters.size + 4 * self._total.numel() + block.stop // 2

    def refit(self, weights: Tensor) -> Draws:
        weights, levels = weights.double(), self._levels
        hessian = (weights @ self._hessians.flatten(0, 1).T).unflatten(-1, self._total.shape)
        present = diagonal(hessian) > _MIN_SHARE * diagonal(self._total)
        kept = independent_in_gram(hessian * (present[:, :, None] & present[:, None]), 1e-9)
        sound = (kept == self._kept).all(-1)
        theta, settled = self._iterate(weights, inverse_on(hessian, kept), sound)
        coef = self.estimate.coef + theta[:, levels:] @ self._to_coef.T
        status = torch.full_like(settled, Status.CONVERGED, dtype=torch.int64)
        return self.mend(Draws(coef, status), ~settled, weights.__getitem__)

    def _iterate(self, weights: Tensor, inverse: Tensor, sound: Tensor) -> tuple[Tensor, Tensor]:
        tolerance, largest = _TOLERANCE[self._index.dtype]
        budget, settled = step_budget(), torch.zeros_like(sound)
        score = weights @ self._scores.T
        theta = matvec(inverse, score)
        active = sound.nonzero().squeeze(-1)
        inverse, score, step = inverse[active], score[active], theta[active]
        for _ in range(_MAX_PASSES if budget is None else budget - 1):
            if not len(active):
                break
            new_score = self._score(
                weights if len(active) == len(sound) else weights[active], theta[active]
            )
            inverse = _bfgs(inverse, step, score - new_score)
            before, score, step = step.abs() @ self._reach, new_score, matvec(inverse, new_score)
            theta[active] += step
            size = step.abs() @ self._reach
            done = (size <= tolerance / 10) | (
                (size <= largest) & (size.square() <= tolerance * before)
            )
            settled[active] = done
            going = (~done & size.isfinite()).nonzero().squeeze(-1)
            active, inverse, score, step = (t[going] for t in (active, inverse, score, step))
        if budget is not None:
            settled[active] = True
        return theta, settled

    def _score(self, weights: Tensor, theta: Tensor) -> Tensor:
        model, x, levels = self._model, self.estimate.score_columns, self._levels
        slopes_first = theta.roll(-levels, -1)
        rows = (x, model.outcome, model.weights, self._index, self.clusters.codes)
        return poisson_scores(model.effects.layout, *rows, weights, slopes_first).roll(levels, -1)


def _bfgs(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Update an inverse Hessian `[..., p, p]` to map the gradient's `change` to `step`."""
    rho = reciprocal((step * change).sum(-1))[..., None, None]
    image = matvec(inverse, change)
    cross = step[..., :, None] * image[..., None, :]
    length = 1 + rho * (change * image).sum(-1)[..., None, None]
    return inverse + rho * (length * step[..., :, None] * step[..., None, :] - cross - cross.mT)
