"""The wild bootstrap p-value of linear restrictions, and its inversion."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchest.engine.index import IndexEstimate
from torchest.engine.linalg import solve_positive
from torchest.engine.model import Estimate, Model
from torchest.engine.random import Stream, support
from torchest.errors import InputError
from torchest.inference.bootstrap.run import chunks
from torchest.inference.wild.cells import Structure
from torchest.inference.wild.forms import (
    Form,
    Instrumented,
    Linear,
    Score,
    glm_under_null,
    null_direction,
)
from torchest.models.glm.glm import GLM
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate
from torchest_kernels import combine

# Draws that equal the sample's statistic, as all-ones does, must not exceed it by rounding.
_TIE = 1e-9
_MAX_DOUBLINGS = 12
_BISECTIONS = 24


def can_impose_null(model: Model) -> bool:
    return isinstance(model, LeastSquares | GLM)


@dataclass(frozen=True)
class Statistics:
    """t for one restriction and Wald / q for several; NaN where a variance is not positive."""

    observed: float
    draws: Tensor

    @property
    def pvalue(self) -> float:
        valid = self.draws[self.draws.isfinite()]
        if not len(valid) or not math.isfinite(self.observed):
            return math.nan
        return float((valid.abs() > abs(self.observed) * (1 + _TIE)).double().mean())


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """For `restrictions [q, p]`. A null is given by its `gap [q]`: R b less the value tested."""

    model: Model
    estimate: Estimate
    structure: Structure
    restrictions: Tensor
    impose_null: bool
    distribution: str
    requested_reps: int
    stream: Stream

    @cached_property
    def enumerated(self) -> bool:
        points = len(support(self.distribution))
        size = self.structure.clusters.size
        return points > 0 and size < 64 and points**size <= self.requested_reps

    @property
    def reps(self) -> int:
        if not self.enumerated:
            return self.requested_reps
        return len(support(self.distribution)) ** self.structure.clusters.size

    def statistics(self, gap: Tensor) -> Statistics:
        form = self._form(gap if self.impose_null else torch.zeros_like(gap))
        values: list[Tensor] = []
        for v in self._weights(form):
            terms = form.terms(v)
            numerator = terms.numerator
            if not values and not self.impose_null:
                numerator = torch.cat([gap[None], numerator[1:]])
            values.append(_statistic(numerator, self.structure.variance(terms.scores)))
        every = torch.cat(values).cpu()
        return Statistics(float(every[0]), every[1:])

    def interval(self, alpha: float) -> tuple[float, float]:
        """The lowest and highest gaps around zero that are not rejected, for one restriction."""
        if len(self.restrictions) != 1:
            raise InputError("An interval needs a single restriction. Test one at a time.")
        zero = self.restrictions.new_zeros(1)
        form = self._form(zero)
        ones = zero.new_ones((1, self.structure.clusters.size))
        error = float(self.structure.variance(form.terms(ones).scores).abs().sqrt())
        is_polynomial = not self.impose_null or isinstance(form, Linear)
        at = self._polynomial(form) if is_polynomial else lambda gap: self.statistics(zero + gap)
        low, high = (_edge(lambda gap: at(gap).pvalue > alpha, side * error) for side in (-1, 1))
        return low, high

    def _polynomial(self, base: Form) -> Callable[[float], Statistics]:
        """The numerator is linear in the gap and the variance quadratic, so draws run once."""
        slope = (
            self._linear(self.restrictions.new_ones(1), base=False) if self.impose_null else None
        )
        pieces = []
        for v in self._weights(base):
            a = base.terms(v)
            b = a if slope is None else slope.terms(v)
            pairs = ((a, a), (a, b), (b, b))
            variances = [
                self.structure.variance(left.scores, right.scores) for left, right in pairs
            ]
            pieces.append(torch.cat([a.numerator, b.numerator, *(x[:, 0] for x in variances)], 1))
        n0, n1, v0, v1, v2 = torch.cat(pieces).cpu().T

        def at(gap: float) -> Statistics:
            g = gap * self.impose_null
            t = (n0 + g * n1) / (v0 + 2 * g * v1 + g * g * v2).sqrt()
            return Statistics(float(t[0] if self.impose_null else gap / v0[0].sqrt()), t[1:])

        return at

    def _weights(self, form: Form) -> Iterator[Tensor]:
        """Chunks of weights. The first starts with a row of ones, which gives the sample."""
        size = self.structure.clusters.size
        for numbers in chunks(0, self.reps, form.sums.chunk_size):
            draw = self.stream.enumerate if self.enumerated else self.stream.multipliers
            v = draw(self.distribution, numbers, size)
            yield v if numbers.start else torch.cat([torch.ones_like(v[:1]), v])

    def _form(self, gap: Tensor) -> Form:
        model, estimate = self.model, self.estimate
        if isinstance(model, LeastSquares) and isinstance(estimate, LinearEstimate):
            if not model.equation.n_endogenous:
                return self._linear(gap, base=True)
            coef = estimate.coef - null_direction(estimate, self.restrictions) @ gap
            return Instrumented(self.structure, model.equation, estimate, self.restrictions, coef)
        if isinstance(model, GLM) and isinstance(estimate, IndexEstimate) and bool(gap.any()):
            estimate = glm_under_null(model, estimate, self.restrictions, gap)
        return Score(self.structure, estimate, self.restrictions)

    def _linear(self, gap: Tensor, *, base: bool) -> Linear:
        """With what imposing the null adds to the residuals, and the residuals too if `base`."""
        estimate = self.estimate
        assert isinstance(estimate, LinearEstimate)
        shift = null_direction(estimate, self.restrictions) @ gap
        residual = combine(shift, estimate.score_columns).double()
        residual = residual + estimate.residual if base else residual
        return Linear(self.structure, estimate, self.restrictions, residual)


def _statistic(numerator: Tensor, variance: Tensor) -> Tensor:
    q = numerator.shape[-1]
    if q == 1:
        return numerator[:, 0] / variance[:, 0, 0].sqrt()
    return (numerator * solve_positive(variance, numerator[..., None])[..., 0]).sum(-1) / q


def _edge(accepts: Callable[[float], bool], step: float) -> float:
    """Where acceptance ends, going from zero towards `step`; infinite if it never does."""
    inside, outside = 0.0, step
    for _ in range(_MAX_DOUBLINGS):
        if not accepts(outside):
            break
        inside, outside = outside, 2 * outside
    else:
        return math.copysign(math.inf, step)
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return (inside + outside) / 2
