"""The residual and parametric bootstraps, which keep the regressors and draw new outcomes."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate, IndexModel
from torchest.engine.model import Draws, Estimate
from torchest.errors import InputError
from torchest.inference.bootstrap.samplers import Sampler
from torchest.inference.bootstrap.simulate import simulate
from torchest.models.glm.families import Family, Gaussian
from torchest.models.glm.glm import GLM
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate
from torchest_kernels import gram


@dataclass(frozen=True, eq=False)
class NewOutcomes(Sampler):
    """`rank [n]` orders the rows as the caller has them, so that draws ignore the engine's order.

    `inflation` is N / (N - K), which undoes the shrinking of residuals by the fit.
    """

    model: IndexModel
    estimate: IndexEstimate
    rank: Tensor
    inflation: float

    def draws(self, numbers: range) -> Draws:
        return Draws.of(self._refit(numbers), self.estimate)

    def variances(self, numbers: range) -> Tensor:
        influence = self._refit(numbers).cluster_influence(self.plan.clusters)
        return gram(influence, influence)

    @abstractmethod
    def _random_columns(self, numbers: range) -> Tensor:
        """The model's last columns, `[draws, c, n]`."""

    def _refit(self, numbers: range) -> Estimate:
        random = self._random_columns(numbers)
        columns = self.model.columns.repeat(len(numbers), 1, 1)
        columns[:, -random.shape[1] :] = random
        return replace(self.model, columns=columns).fit(self.estimate)

    @property
    def _family(self) -> Family:
        return self.model.family if isinstance(self.model, GLM) else Gaussian()

    @cached_property
    def _mean(self) -> Tensor:
        return self.model.mean(self.estimate.index.double())

    @property
    def _spread(self) -> Tensor:
        """Each row's standard deviation, relative to that of a row with weight one."""
        weights = self.model.weights
        return torch.ones_like(self._mean) if weights is None else weights.double().rsqrt()


class Parametric(NewOutcomes):
    """Independent outcomes from the family's own distribution at the fitted means."""

    def _random_columns(self, numbers: range) -> Tensor:
        if isinstance(self.model, LeastSquares) and self.model.equation.n_endogenous:
            raise InputError(
                "2SLS states no distribution to draw from. Use method='pairs' or 'residual'."
            )
        assert self.estimate.pearson is not None
        n = len(self.rank)
        uniforms = self.plan.stream.uniform(numbers, 2 * n).unflatten(-1, (2, n))[..., self.rank]
        variance = self.estimate.pearson / n * self.inflation * self._spread.square()
        return simulate(self._family, self.model.outcome, self._mean, variance, uniforms)[:, None]


class Residual(NewOutcomes):
    """Errors are additive for Gaussian models, and multiplicative for nonnegative outcomes.

    Clusters of one size exchange their errors. Unequal ones cannot, so additive errors keep their
    place and get a random sign by cluster. After 2SLS, first-stage errors move with them.
    """

    @cached_property
    def exchanges(self) -> bool:
        counts = self.plan.clusters.counts()
        return bool((counts == counts[0]).all())

    def _random_columns(self, numbers: range) -> Tensor:
        fitted, errors = self._decomposition
        clusters = self.plan.clusters
        if self.exchanges:
            donors = self.plan.choose(numbers, self.plan.strata, clusters.size)
            drawn = errors.new_empty((len(numbers), *errors.shape))
            drawn[..., self._slots] = errors[:, self._slots[donors]].movedim(0, 1)
        else:
            signs = self.plan.stream.multipliers("rademacher", numbers, clusters.size)
            drawn = errors * clusters.spread(signs)[:, None]
        if isinstance(self._family, Gaussian):
            return fitted + self._spread * drawn
        return fitted * drawn

    @cached_property
    def _slots(self) -> Tensor:
        """The rows of each cluster in order, `[clusters, size]`."""
        clusters = self.plan.clusters
        return (clusters.codes * len(self.rank) + self.rank).argsort().view(clusters.size, -1)

    @cached_property
    def _decomposition(self) -> tuple[Tensor, Tensor]:
        """The fitted values and standardised errors of the random columns, `[c, n]` each."""
        strata = self.plan.strata
        strata = strata and Groups(self.plan.clusters.spread(strata.codes), strata.size)
        outcome = self.model.outcome.double()
        if not isinstance(self._family, Gaussian):
            if not self.exchanges or not bool(self._family.admits(outcome.new_full((), 2))):
                raise InputError(
                    "method='residual' would draw outcomes outside their range here: the outcome "
                    "is bounded, or the clusters are of unequal size. Use method='pairs'."
                )
            ratios = (outcome / self._mean)[None]
            return self._mean[None], ratios / self.plan.stratum_means(ratios, strata)

        errors = (outcome - self._mean)[None]
        if isinstance(self.model, LeastSquares) and self.model.equation.n_endogenous:
            assert isinstance(self.estimate, LinearEstimate)
            stages = torch.stack(
                [s.residual for s in self.model.first_stages(self.estimate)]
            ).double()
            slopes = self.estimate.coef[self.model.equation.n_exogenous :]
            errors = torch.cat([stages, errors + slopes @ stages])
        fitted = self.model.columns[-len(errors) :] - errors
        errors = errors / self._spread * self.inflation**0.5
        return fitted, errors - self.plan.stratum_means(
            errors, strata
        ) if self.exchanges else errors
