"""Closed forms for the commonest case: an exponential mean and the outcome as it is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.linalg import identity, weigh
from torchest.models.dynamic.multiplicative import Multiplicative
from torchest.models.gmm.estimator import GMMEstimate
from torchest_kernels import batch_shape, combine


@dataclass(frozen=True, eq=False)
class ExponentialMoments(Multiplicative):
    """Each residual is a signed sum of terms y exp(-u'beta), with u a centred x or its change.

    All draws share one centre, and each draw's own is a factor that is applied to the sums.
    """

    #: The full sample's second derivatives `[m, p, p]` and first-step variance, for its resamples.
    hessians: Tensor | None = None
    variance: Tensor | None = None

    def near(self, estimate: GMMEstimate) -> Self:
        theta, moments = estimate.coef, self.revised(estimate.first_coef)
        each = identity(self.instruments.size, theta)
        hessians = moments.curvature(theta.expand(len(each), -1), self.weights, each)
        return replace(self, hessians=hessians, variance=self.first_step_variance(theta))

    def rough_curvature(self, loadings: Tensor) -> Tensor | None:
        return None if self.hessians is None else torch.tensordot(loadings, self.hessians, 1)

    def first_step_variance(self, theta: Tensor) -> Tensor:
        return super().first_step_variance(theta) if self.variance is None else self.variance

    def totals(self, theta: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        u, origin = self._exponents
        batch = batch_shape(theta.shape[:-1], None if weights is None else weights.shape[:-1])
        # Differences commute with the sums unless some unit lacks an equation.
        late = origin is not None and self._is_balanced

        def part(rows: slice) -> Tensor:
            y, exponent = self.y[0, :, rows], u[..., rows]
            terms = u.new_empty((*batch, 1 + len(u), *exponent.shape[-2:]))
            level = self._growth(theta, exponent).expand(*batch, -1, -1)
            torch.mul(level, y[-u.shape[-2] :], out=terms[..., 0, :, :])
            if weights is not None:
                terms[..., 0, :, :] *= weights[..., None, rows]
            torch.mul(terms[..., :1, :, :], exponent, out=terms[..., 1:, :, :])
            if origin is None:
                terms[..., 0, :, :] -= weigh(y[:-1], weights, rows)
            elif not late:
                terms = terms.diff(dim=-2)
            if not self._is_balanced:
                terms *= self.valid[:, rows]
            return self.instruments.cross(terms, rows)

        parts = map(part, self.blocks(theta, weights))
        cross = sum(parts, next(parts))
        sums = self.instruments.gather(cross.diff(dim=-2) if late else cross)
        total, slope = sums[..., 0, :], sums[..., 1:, :].mT
        if origin is None:
            return -total, slope
        shift = self.center - origin
        factor = (shift * theta).sum(-1, keepdim=True).exp()
        return factor * total, factor[..., None] * (total[..., None] * shift[..., None, :] - slope)

    def curvature(self, theta: Tensor, weights: Tensor | None, loadings: Tensor) -> Tensor:
        exponents, origin = self._exponents

        def part(rows: slice) -> Tensor:
            pull = self.instruments.combine(loadings[..., None, :], rows)[..., 0, :, :]
            pull = weigh(pull * self.valid[:, rows], weights, rows)
            y, u = self.y[0, :, rows], exponents[..., rows].double()
            if origin is None:
                signed = pull * y[1:]
            else:
                signed = pad(pull, (0, 0, 1, 1)).diff(dim=-2) * y
                u = u - (self.center - origin)[..., None, None]
            terms, u = (signed * self._growth(theta, u)).flatten(-2), u.flatten(-2)
            return -(u * terms[..., None, :]) @ u.mT

        parts = map(part, self.blocks(theta, weights))
        return sum(parts, next(parts))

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
