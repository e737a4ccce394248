"""Linear refits that never revisit the rows: each is a weighted sum of cluster cross-products."""

from typing import Self

import torch
from torch import Tensor

from torchest.engine.absorb import Within
from torchest.engine.cluster_grams import cluster_grams, dummies_needed
from torchest.engine.groups import Groups
from torchest.engine.index import IndexModel
from torchest.engine.linalg import (
    diagonal,
    identity,
    independent_in_gram,
    inverse_on,
    root_of_gram,
    rounding_noise,
)
from torchest.engine.model import Draws, Estimate, Resampler
from torchest.engine.status import Status
from torchest.models.linear.equation import Equation


class GramResampler(Resampler):
    """For effects nested in the clusters, whose means no draw changes, and a few small others."""

    def __init__(
        self,
        model: IndexModel,
        equation: Equation,
        estimate: Estimate,
        within: Within,
        clusters: Groups,
        dummies: int,
    ) -> None:
        super().__init__(model, estimate, clusters)
        self._equation, self._dummies = equation, dummies
        self._grams = cluster_grams(within.columns, model.weights, model.effects, clusters, dummies)
        self._total = self._grams.sum(-1)
        # Columns that the fit dropped stay out of every draw.
        self._used = independent_in_gram(self._total[dummies:, dummies:])
        self._used &= diagonal(self._total)[dummies:].sqrt() > within.noise

    @classmethod
    def if_possible(
        cls,
        model: IndexModel,
        equation: Equation,
        estimate: Estimate,
        within: Within,
        clusters: Groups,
    ) -> Self | None:
        dummies = dummies_needed(within.columns, model.effects, clusters)
        if dummies is None:
            return None
        shortcut = cls(model, equation, estimate, within, clusters, dummies)
        # Cross-products can stand in for the rows only if they reproduce the fit's own rank.
        same_rank = torch.equal(equation.regressors_of(shortcut._used), estimate.identified)
        return shortcut if same_rank else None

    @property
    def values_per_draw(self) -> int:
        return self.clusters.size + 4 * self._total.numel()

    def refit(self, weights: Tensor) -> Draws:
        grams = (weights.double() @ self._grams.flatten(0, 1).T).unflatten(-1, self._total.shape)
        return self.mend(*self._solve(grams), weights.__getitem__)

    def omit(self, left_out: Tensor) -> Draws:
        grams = self._total - self._grams[..., left_out].movedim(-1, 0)
        return self.mend(*self._solve(grams), lambda at: self.weights_without(left_out[at]))

    def _solve(self, grams: Tensor) -> tuple[Draws, Tensor]:
        """The draws, and which are too ill conditioned to trust."""
        d = self._dummies
        cross = grams[..., d:, d:]
        if d:
            inverse = inverse_on(grams[..., :d, :d], independent_in_gram(grams[..., :d, :d], 1e-9))
            cross = cross - grams[..., d:, :d] @ inverse @ grams[..., :d, d:]
        used = self._used[:, None] & self._used
        triangle, accurate = root_of_gram(torch.where(used, cross, identity(len(used), cross)))
        # A column that a draw all but loses has been swamped by rounding in the sums.
        full = diagonal(self._total)[d:]
        accurate &= ((diagonal(cross) > 1e-6 * full) | ~self._used).all(-1) & self._used[-1]
        triangle = torch.where(accurate[..., None, None], triangle, identity(len(used), cross))
        solution = self._equation.solve(triangle * used, rounding_noise(full.sqrt()))
        return Draws(solution.coef, solution.status), ~accurate | (
            solution.status != Status.CONVERGED
        )
