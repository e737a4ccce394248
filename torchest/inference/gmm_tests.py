"""Tests that compare two minima of one GMM criterion."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchest.engine.dependence import Dependence
from torchest.engine.linalg import independent_in_gram, matvec, reciprocal
from torchest.engine.newton import Local, Solution, newton
from torchest.engine.status import Status
from torchest.errors import ConvergenceError, InputError
from torchest.models.gmm.criterion import Expansion, Weighting, minimize
from torchest.models.gmm.estimator import GMM, GMMEstimate

Constraint = Callable[[Tensor], tuple[Tensor, Tensor]]

_PROJECTIONS = 100
_FEASIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Criterion:
    """g'Wg with W fixed at the efficient `weighting`, so that differences are chi-square."""

    model: GMM
    weighting: Weighting
    coef: Tensor

    @classmethod
    def of(cls, model: GMM, estimate: GMMEstimate, dependence: Dependence) -> Self:
        """The weight is estimated where the fit estimated its last one."""
        moments = model.moments.revised(estimate.first_coef)
        model = replace(model, moments=moments, dependence=dependence)
        at = estimate.first_coef if model.steps in (1, 2) else estimate.coef
        return cls(model, model.optimal_weighting(at, estimate.optimal.kept), estimate.coef)

    def difference_in_j(self, trusted: Tensor) -> tuple[float, int]:
        """The fall in the minimum when only the combinations `trusted [m, s]` must hold."""
        whitener, kept = self.weighting.whitener, self.weighting.kept
        # The whitener inverts a root of the covariance; on whitened moments a subset is a subspace.
        root = torch.linalg.inv(whitener[kept][:, kept])
        span = root.mT @ trusted[kept]
        span = span[:, independent_in_gram(span.mT @ span, 1e-13)]
        df = len(root) - span.shape[-1]
        if df <= 0:
            raise InputError("There is nothing to test: the other moments imply those named.")
        fewer = Weighting(torch.linalg.qr(span).Q.mT @ whitener[kept], kept)
        if not span.shape[-1] or not bool(self._expand(fewer, self.coef).basis.kept.all()):
            raise InputError(
                "Without those moments the model is not identified. Test fewer of them."
            )
        return max(self._minimum(self.weighting)[1] - self._minimum(fewer)[1], 0.0), df

    def distance(self, constraint: Constraint) -> tuple[float, int]:
        """The rise in the minimum under `constraint(theta)`: gaps `[q]`, Jacobian `[q, p]`."""
        best, least = self._minimum(self.weighting)
        metric = self._expand(self.weighting, best).basis.inverse
        slopes = constraint(best)[1] @ metric
        distinct = independent_in_gram(slopes @ slopes.mT, 1e-13)
        if not bool(distinct.any()):
            raise InputError("The restrictions do not involve a coefficient.")

        def feasible(theta: Tensor) -> Tensor:
            """A nearby point that meets the restrictions, or NaN."""
            for _ in range(_PROJECTIONS):
                gap, jacobian = constraint(theta)
                scale = reciprocal(torch.linalg.vector_norm(jacobian @ metric, dim=-1))
                normals = (scale[:, None] * jacobian @ metric)[distinct]
                step = -metric @ torch.linalg.pinv(normals) @ (scale * gap)[distinct]
                rounding = 1e-14 * jacobian.abs() @ theta.abs()
                if bool((gap.abs() <= _FEASIBLE * reciprocal(scale) + rounding).all()):
                    return theta + step
                theta = theta + _shortened(step, lambda trial: constraint(trial)[0], theta)
            return theta * torch.nan

        def linearize(theta: Tensor) -> Local:
            point = feasible(theta)
            if not bool(point.isfinite().all()):
                return Local(point.sum(), point, point.sum())
            normals = (constraint(point)[1] @ metric)[distinct]
            free = metric @ torch.linalg.qr(normals.mT, mode="complete").Q[:, len(normals) :]
            total, jacobian = self.model.moments.totals(point, self.model.weights)
            local = Expansion.of(self.weighting, total, jacobian @ free).local()
            return replace(local, step=point - theta + matvec(free, local.step))

        start = feasible(best)
        if not bool(start.isfinite().all()):
            raise InputError("No coefficients meet the restrictions: they contradict each other.")
        solution = newton(linearize, start, self._scale, dtype=self.model.dtype)
        restricted = self._value(self.weighting, feasible(_converged(solution)))
        return max(restricted - least, 0.0), int(distinct.sum())

    @property
    def _scale(self) -> Tensor:
        return self.coef.new_full((), self.model.moments.n)

    def _expand(self, weighting: Weighting, theta: Tensor) -> Expansion:
        return Expansion.of(weighting, *self.model.moments.totals(theta, self.model.weights))

    def _value(self, weighting: Weighting, theta: Tensor) -> float:
        return float(weighting.distance(self.model.moments.totals(theta, self.model.weights)[0]))

    def _minimum(self, weighting: Weighting) -> tuple[Tensor, float]:
        model = self.model
        theta = _converged(
            minimize(model.moments, model.weights, weighting, self.coef, self._scale, model.dtype)
        )
        return theta, self._value(weighting, theta)


def _shortened(step: Tensor, gaps: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    """Halve a step until it stays where the restrictions are defined."""
    for _ in range(60):
        if bool(gaps(theta + step).isfinite().all()):
            break
        step = step / 2
    return step


def _converged(solution: Solution) -> Tensor:
    status = Status(int(solution.status))
    if status != Status.CONVERGED:
        raise ConvergenceError(f"The test's own fit did not converge: {status.explanation}.")
    return solution.theta
