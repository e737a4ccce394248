"""Closed forms for the commonest case: an exponential mean and the outcome as it is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.linalg import identity, weigh
from torchest.models.dynamic.instruments import unit_blocks
from torchest.models.dynamic.multiplicative import Multiplicative
from torchest.models.dynamic.series import MAX_PARAMETERS, Series, exponents, monomials
from torchest.models.gmm.estimator import GMMEstimate
from torchest_kernels import batch_shape, combine

_MIN_DRAWS = 16


@dataclass(frozen=True, eq=False)
class ExponentialMoments(Multiplicative):
    """Each residual is a signed sum of terms y exp(-u'beta), with u a centred x or its change.

    All draws share one centre, and each draw's own is a factor that is applied to the sums.
    """

    #: The full sample's second derivatives `[m, p, p]` and first-step variance, for its resamples.
    hessians: Tensor | None = None
    variance: Tensor | None = None
    #: Where resamples expand their totals, and the expansion under `weights`.
    anchor: Tensor | None = None
    series: Series | None = None

    def near(self, estimate: GMMEstimate) -> Self:
        theta, moments = estimate.coef, self.revised(estimate.first_coef)
        each = identity(self.instruments.size, theta)
        hessians = moments.curvature(theta.expand(len(each), -1), self.weights, each)
        variance = self.first_step_variance(theta)
        anchor = theta if len(theta) <= MAX_PARAMETERS and not self.fitted else None
        return replace(self, hessians=hessians, variance=variance, anchor=anchor)

    def rough_curvature(self, loadings: Tensor) -> Tensor | None:
        return None if self.hessians is None else torch.tensordot(loadings, self.hessians, 1)

    def first_step_variance(self, theta: Tensor) -> Tensor:
        return super().first_step_variance(theta) if self.variance is None else self.variance

    def adapted(self, weights: Tensor | None) -> Self:
        moments = replace(super().adapted(weights), series=None)
        if self.anchor is None or weights is None or weights.ndim != 2 or len(weights) < _MIN_DRAWS:
            return moments
        return replace(moments, series=self._expand(self.anchor, weights))

    def totals(self, theta: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        series, origin = self.series, self._exponents[1]
        if series is not None and self._are_own(weights) and series.covers(theta):
            sums = series.at(theta.expand(len(series.derivatives), -1))
            total, slope = sums[..., 0, :], sums[..., 1:, :].mT
        else:
            sums = self._sums(theta, weights)
            total, slope = sums[..., 0, :], -sums[..., 1:, :].mT
        if origin is None:
            return -total, -slope
        shift = self.center - origin
        factor = (shift * theta).sum(-1, keepdim=True).exp()
        return factor * total, factor[..., None] * (total[..., None] * shift[..., None, :] + slope)

    def curvature(self, theta: Tensor, weights: Tensor | None, loadings: Tensor) -> Tensor:
        all_u, origin = self._exponents

        def part(rows: slice) -> Tensor:
            pull = self.instruments.combine(loadings[..., None, :], rows)[..., 0, :, :]
            pull = weigh(pull * self.valid[:, rows], weights, rows)
            y, u = self.y[0, :, rows], all_u[..., rows].double()
            if origin is None:
                signed = pull * y[1:]
            else:
                signed = pad(pull, (0, 0, 1, 1)).diff(dim=-2) * y
                u = u - (self.center - origin)[..., None, None]
            terms, u = (signed * self._growth(theta, u)).flatten(-2), u.flatten(-2)
            return -(u * terms[..., None, :]) @ u.mT

        parts = map(part, self.blocks(theta, weights))
        return sum(parts, next(parts))

    def _sums(self, theta: Tensor, weights: Tensor | None) -> Tensor:
        """Z' times the combined terms, and then the same with each term times u."""
        u, origin = self._exponents
        batch = batch_shape(theta.shape[:-1], None if weights is None else weights.shape[:-1])
        # Differences commute with the sums unless some unit lacks an equation.
        late = origin is not None and self._is_balanced

        def part(rows: slice) -> Tensor:
            y, exponent = self.y[0, -u.shape[-2] :, rows], u[..., rows]
            terms = u.new_empty((*batch, 1 + len(u), *y.shape))
            level = terms[..., 0, :, :]
            torch.mul(self._growth(theta, exponent).expand_as(level), y, out=level)
            if weights is not None:
                level *= weights[..., None, rows]
            torch.mul(terms[..., :1, :, :], exponent, out=terms[..., 1:, :, :])
            return self.instruments.cross(terms if late else self._pair(terms, weights, rows), rows)

        parts = map(part, self.blocks(theta, weights))
        cross = sum(parts, next(parts))
        return self.instruments.gather(cross.diff(dim=-2) if late else cross)

    def _pair(self, terms: Tensor, weights: Tensor | None, rows: slice) -> Tensor:
        """From terms and their derivatives to residuals, Chamberlain's with the sign reversed."""
        if self.transform == "chamberlain":
            terms[..., 0, :, :] -= weigh(self.y[0, :-1, rows], weights, rows)
        else:
            terms = terms.diff(dim=-2)
        return terms if self._is_balanced else terms.mul_(self.valid[:, rows])

    def _expand(self, anchor: Tensor, weights: Tensor) -> Series:
        """Every draw's derivatives at `anchor` are one product of the weights with the units'."""
        u, powers = self._exponents[0], exponents(len(anchor), anchor.device)

        def part(rows: slice) -> Tensor:
            exponent = u[..., rows].double()
            level = self._growth(anchor, exponent) * self.y[0, -u.shape[-2] :, rows]
            terms = self._pair(monomials(-exponent, powers) * level, None, rows)
            return weights[:, rows].double() @ self.instruments.times(terms, rows).flatten(0, 1).mT

        parts = map(part, unit_blocks(self.n, len(powers) * u.shape[-2], anchor.device))
        derivatives = sum(parts, next(parts)).unflatten(-1, (len(powers), -1))
        return Series(anchor, u.abs().amax((-2, -1)).double(), powers, derivatives)

    def _are_own(self, weights: Tensor | None) -> bool:
        if weights is None or self.weights is None:
            return False
        return weights is self.weights or torch.equal(weights, self.weights)

    @cached_property
    def _exponents(self) -> tuple[Tensor, Tensor | None]:
        """u, and the centre if it has one."""
        if self.transform == "chamberlain":
            return self.x.diff(dim=-2) * self.valid, None
        origin = self.x.mean((-2, -1))
        return self.x - origin[:, None, None], origin.double()

    @cached_property
    def _is_balanced(self) -> bool:
        return bool(self.valid.all())

    @staticmethod
    def _growth(theta: Tensor, u: Tensor) -> Tensor:
        if u.shape[-3] == 1:
            return (-theta[..., None].to(u.dtype) * u[..., 0, :, :]).exp_()
        return combine(-theta, u.flatten(-2)).unflatten(-1, u.shape[-2:]).exp_()
