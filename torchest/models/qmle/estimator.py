"""The quasi-maximum likelihood estimator of a conditional mean, in one step or two."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.linalg import (
    Basis,
    identity,
    matvec,
    orthonormalize,
    reciprocal,
    root,
    rounding_noise,
    solve_positive,
)
from torchest.engine.model import Estimate, Model, Resampler
from torchest.engine.newton import Local, Solution, newton
from torchest.engine.status import Status
from torchest.errors import InputError
from torchest.models.qmle.distributions import Distribution, transform
from torchest.models.qmle.regressions import Regression
from torchest_kernels import gram


@dataclass(frozen=True, eq=False, kw_only=True)
class QmleEstimate(Estimate):
    """Adds the fitted `mean [..., K, n]`, the `distribution` as used, and any `first` step."""

    mean: Tensor
    distribution: Distribution
    first: Tensor | None
    deviance: Tensor
    hat: Tensor

    def leverage(self) -> Tensor:
        if self.mean.shape[-2] > 1:
            raise InputError("HC2 and HC3 are not defined for several outcomes. Use 'hetero'.")
        return self.hat


@dataclass(frozen=True, eq=False)
class QMLE(Model):
    """E[y | x] = m(x, theta) for `y [K, n]`: solves sum of grad(m)' V^-1 (y - m) = 0.

    Whatever the distribution learns from a first step leaves the variance unchanged, because the
    score has mean zero for every V (Gourieroux, Monfort and Trognon 1984).
    """

    y: Tensor
    x: Tensor
    regression: Regression
    distribution: Distribution
    start: Tensor
    offset: Tensor | None = field(default=None, kw_only=True)

    def fit(self, start: Estimate | None = None) -> QmleEstimate:
        weights = torch.ones_like(self.y[0]) if self.weights is None else self.weights
        theta, distribution, first = self.start, self.distribution, None
        if isinstance(start, QmleEstimate):
            theta = start.coef if start.first is None else start.first
        theta = theta.expand(*weights.shape[:-1], -1)
        if (simpler := distribution.first_step()) is not None:
            first = _Search(self, simpler, weights).solve(theta)
            theta = first.theta
            mean = self.regression.mean(self.x, theta, self.offset)
            mean = mean.where(weights[..., None, :] > 0, 0)
            distribution = distribution.learned(self.y, mean, weights)
        search = _Search(self, distribution, weights)
        return search.estimate(search.solve(theta), first)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        return _QmleResampler(self, estimate, clusters)


class _QmleResampler(Resampler):
    @property
    def values_per_draw(self) -> int:
        assert isinstance(self.model, QMLE)
        outcomes = len(self.model.y)
        return outcomes * (2 * super().values_per_draw + self.model.y.numel())


@dataclass(frozen=True, eq=False)
class _Point:
    """The fit at one theta. `residual` and `white` gradient are whitened and carry root weights."""

    mean: Tensor
    gradient: Tensor
    whitener: Tensor
    residual: Tensor
    white: Tensor
    value: Tensor
    basis: Basis


class _Search:
    """Newton's method where the observed curvature is positive, and scoring elsewhere."""

    def __init__(self, model: QMLE, distribution: Distribution, weights: Tensor) -> None:
        self.model, self.distribution, self.weights = model, distribution, weights
        self.used, self.root_weights = weights[..., None, :] > 0, weights[..., None, :].sqrt()
        self.latest: _Point | None = None

    def solve(self, theta: Tensor) -> Solution:
        y, weights = self.model.y, self.weights[..., None, :]
        average = (weights * y).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        whitener = self.distribution.whitener(average.expand(*average.shape[:-1], y.shape[-1]))
        size = (transform(whitener, y).square() * weights).where(self.used, 0)
        scale = size.sum((-2, -1), dtype=torch.float64)
        return newton(
            self.local, theta, scale, movement=self.movement, patient=False, dtype=y.dtype
        )

    def at(self, theta: Tensor) -> _Point:
        model, used = self.model, self.used
        mean, gradient = model.regression.linearize(model.x, theta, model.offset)
        gradient = gradient.where(used[..., None, :, :], 0)
        whitener = self.distribution.whitener(mean) * self.root_weights[..., None, :]
        whitener = whitener.where(used[..., None, :], 0)
        white = transform(whitener[..., None, :, :, :], gradient)
        loss = (self.distribution.loss(model.y, mean) * self.weights).where(used[..., 0, :], 0)
        finite = white.sum((-3, -2, -1)).isfinite()
        triangle = root(white.flatten(-2).nan_to_num(0, 0, 0))
        noise = rounding_noise(torch.linalg.vector_norm(triangle, dim=-2), white.dtype)
        return _Point(
            mean,
            gradient,
            whitener,
            transform(whitener, (model.y - mean).where(used, 0)),
            white,
            loss.sum(-1, dtype=torch.float64).where(finite, torch.nan),
            orthonormalize(triangle, noise),
        )

    def local(self, theta: Tensor) -> Local:
        model, point = self.model, self.at(theta)
        self.latest, half = point, point.basis.inverse
        score = gram(point.white.flatten(-2), point.residual.flatten(-2)[..., None, :])
        step = score = half.mT @ score
        pull = transform(point.whitener.transpose(-3, -2), point.residual)
        bend = model.regression.bend(model.x, theta, model.offset, pull)
        if bend is not None:
            if (steepness := self.distribution.steepness(point.mean)) is not None:
                excess = point.gradient * (pull * steepness).where(self.used, 0)[..., None, :, :]
                bend = bend - gram(excess.flatten(-2), point.gradient.flatten(-2))
            exact = solve_positive(identity(half.shape[-1], half) - half.mT @ bend @ half, score)
            step = exact.where(exact.isfinite().all(-2, keepdim=True), score)
        return Local(point.value, matvec(half, step[..., 0]), (step * score).sum((-2, -1)))

    def movement(self, step: Tensor) -> Tensor:
        """A mean that heads for its bound keeps covering a share of the way left."""
        if (moved := self.model.regression.movement(self.model.x, step)) is not None:
            return moved
        assert self.latest is not None
        room = self.distribution.room(self.latest.mean)
        if room is None:
            return step.new_zeros(step.shape[:-1])
        change = (step.to(room.dtype)[..., None, None] * self.latest.gradient).sum(-3)
        return (change.abs() * reciprocal(room)).amax((-2, -1))

    def estimate(self, solution: Solution, first: Solution | None) -> QmleEstimate:
        point, status = self.at(solution.theta), solution.status
        basis, outcomes = point.basis, len(self.model.y) - self.distribution.redundant
        if first is not None:
            status = status.where(first.status == Status.CONVERGED, first.status)
        # A parameter that the search moved, and that is now redundant, has no meaning.
        stranded = (~basis.kept & (solution.theta != 0)).any(-1) & (status == Status.CONVERGED)
        orthonormal = basis.inverse.mT @ point.white.flatten(-2).double()
        return QmleEstimate(
            coef=solution.theta,
            identified=basis.kept,
            status=torch.where(stranded, Status.UNIDENTIFIED, status),
            steps=solution.steps,
            bread=basis.inverse_gram,
            score_columns=(point.white * point.residual[..., None, :, :]).sum(-2),
            information_inverse=basis.inverse_gram,
            pearson=point.residual.square().sum((-2, -1), dtype=torch.float64) / outcomes,
            has_dispersion=self.distribution.has_dispersion,
            mean=point.mean,
            distribution=self.distribution,
            first=None if first is None else first.theta,
            deviance=2 * point.value,
            hat=orthonormal.square().sum(-2),
        )
