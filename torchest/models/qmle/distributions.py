"""The linear exponential family as functions of the mean `[..., K, n]` of K outcomes.

Only the nominal variance V matters: the score is grad(m)' V^-1 (y - m).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.special import xlogy

from torchest.engine.linalg import identity, independent_in_gram, reciprocal
from torchest.errors import InputError
from torchest_kernels import gram

VarianceOfMean = Callable[[Tensor], Tensor]


class Distribution(ABC):
    """Matrices by row are `[..., K, K, n]`, and directions of change `[p, K, K, n]`."""

    title: ClassVar[str]
    has_dispersion: ClassVar[bool] = False
    #: Whether the mean must be positive.
    is_positive: ClassVar[bool] = True
    #: How many of the K outcomes are determined by the others.
    redundant: ClassVar[int] = 0

    @abstractmethod
    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        """Half the deviance of each row, `[..., n]`; not finite for a mean out of range."""

    @abstractmethod
    def variance(self, mean: Tensor) -> Tensor: ...

    @abstractmethod
    def whitener(self, mean: Tensor) -> Tensor:
        """W, where W'W is a (generalised) inverse of the variance."""

    @abstractmethod
    def variance_change(self, mean: Tensor, change: Tensor) -> Tensor:
        """How the variance moves as the mean moves by each of `change [p, K, n]`."""

    def steepness(self, mean: Tensor) -> Tensor | None:
        """V' / V, which makes the observed curvature differ from the expected."""
        return None

    def room(self, mean: Tensor) -> Tensor | None:
        """About how far the mean is from a bound, if it has one."""
        return mean if self.is_positive else None

    def nuisance_change(self, mean: Tensor) -> list[Tensor]:
        """The variance's derivative with respect to each parameter of a first step."""
        return []

    def first_step(self) -> "Distribution | None":
        """The distribution whose fit `learned` needs, if this one has something to estimate."""
        return None

    def learned(self, y: Tensor, mean: Tensor, weights: Tensor) -> "Distribution":
        return self


def transform(matrix: Tensor, values: Tensor) -> Tensor:
    """Each row's `matrix [..., K, K, n]` times its `values [..., K, n]`."""
    first, *others = (matrix[..., j, :] * values[..., j, None, :] for j in range(values.shape[-2]))
    return sum(others, first)


class Univariate(Distribution):
    @abstractmethod
    def function(self, mean: Tensor) -> Tensor:
        """V(m), elementwise."""

    @abstractmethod
    def slope(self, mean: Tensor) -> Tensor:
        """V'(m), elementwise."""

    def variance(self, mean: Tensor) -> Tensor:
        return self.function(mean)[..., None, :]

    def whitener(self, mean: Tensor) -> Tensor:
        return reciprocal(self.variance(mean)).sqrt()

    def variance_change(self, mean: Tensor, change: Tensor) -> Tensor:
        return (self.slope(mean) * change)[..., None, :]

    def steepness(self, mean: Tensor) -> Tensor | None:
        return self.slope(mean) * reciprocal(self.function(mean)) if self.is_positive else None


class Normal(Univariate):
    title, has_dispersion, is_positive = "Nonlinear least squares", True, False

    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        return ((y - mean).square() / (2 * self.function(mean))).squeeze(-2)

    def function(self, mean: Tensor) -> Tensor:
        return torch.ones_like(mean)

    def slope(self, mean: Tensor) -> Tensor:
        return torch.zeros_like(mean)


@dataclass(frozen=True, eq=False)
class WeightedNormal(Normal):
    """The variance is `given` of a first step's mean, and stays at those `values`."""

    given: VarianceOfMean
    values: Tensor | None = None
    title = "Weighted nonlinear least squares"

    def function(self, mean: Tensor) -> Tensor:
        if self.values is not None:
            return self.values
        values = self.given(mean.clone())
        if not isinstance(values, Tensor) or values.shape != mean.shape:
            raise InputError("variance(mean) must return a tensor with one value for each mean.")
        return values.where(values > 0, torch.nan)

    def slope(self, mean: Tensor) -> Tensor:
        return torch.func.grad(lambda at: (self.given(at) + 0 * at).sum())(mean)

    def first_step(self) -> Distribution:
        return Normal()

    def learned(self, y: Tensor, mean: Tensor, weights: Tensor) -> Distribution:
        return WeightedNormal(self.given, self.function(mean))


class PoissonLike(Univariate):
    title = "Poisson QMLE"

    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        return (_divergence(y, mean) - y + mean).squeeze(-2)

    def function(self, mean: Tensor) -> Tensor:
        return mean

    def slope(self, mean: Tensor) -> Tensor:
        return torch.ones_like(mean)


@dataclass(frozen=True, eq=False)
class Overdispersed(Univariate):
    """The negative binomial: m + dispersion * m^2, with a number or an estimate `[..., 1, 1]`."""

    dispersion: Tensor | float | None
    title = "Negative binomial QMLE"

    @property
    def _eta(self) -> Tensor | float:
        assert self.dispersion is not None
        # At this size the loss is Poisson's to the last digit, with no division by zero.
        return self.dispersion + 1e-20

    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        gap = (self._eta * (y - mean) / (1 + self._eta * mean)).log1p()
        return (_divergence(y, mean) - (y + 1 / self._eta) * gap).squeeze(-2)

    def function(self, mean: Tensor) -> Tensor:
        return mean + self._eta * mean.square()

    def slope(self, mean: Tensor) -> Tensor:
        return 1 + 2 * self._eta * mean

    def nuisance_change(self, mean: Tensor) -> list[Tensor]:
        return [mean.square()[..., None, :]] if isinstance(self.dispersion, Tensor) else []

    def first_step(self) -> Distribution | None:
        return PoissonLike() if self.dispersion is None else None

    def learned(self, y: Tensor, mean: Tensor, weights: Tensor) -> Distribution:
        """The regression of u^2 - m on m^2 through the origin, or zero if that is negative."""
        square = mean.double().square()
        weighted = weights[..., None, :] * square
        excess = (weighted * ((y - mean).double().square() - mean)).sum(-1, keepdim=True)
        ratio = excess / (weighted * square).sum(-1, keepdim=True)
        return Overdispersed(ratio.clamp_min(0).to(mean.dtype))


class GammaLike(Univariate):
    title, has_dispersion = "Gamma QMLE", True

    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        return (y / mean - 1 - (y / mean).log()).squeeze(-2)

    def function(self, mean: Tensor) -> Tensor:
        return mean.square()

    def slope(self, mean: Tensor) -> Tensor:
        return 2 * mean


class Bernoulli(Univariate):
    title = "Bernoulli QMLE"

    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        return (_divergence(y, mean) + _divergence(1 - y, 1 - mean)).squeeze(-2)

    def function(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean)

    def slope(self, mean: Tensor) -> Tensor:
        return 1 - 2 * mean

    def room(self, mean: Tensor) -> Tensor:
        return self.function(mean)


@dataclass(frozen=True, eq=False)
class JointNormal(Distribution):
    """A constant `covariance [..., K, K]`: that of a first step's residuals, which `is_first`."""

    covariance: Tensor
    is_first: bool = False
    title, is_positive = "Nonlinear seemingly unrelated regressions", False

    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        return transform(self.whitener(mean), y - mean).square().sum(-2) / 2

    def variance(self, mean: Tensor) -> Tensor:
        return _by_row(self.covariance, mean)

    def whitener(self, mean: Tensor) -> Tensor:
        lower, _ = torch.linalg.cholesky_ex(self.covariance)
        inverse = torch.linalg.solve_triangular(lower, identity(mean.shape[-2], lower), upper=False)
        regular = independent_in_gram(self.covariance).all(-1)[..., None, None]
        return _by_row(inverse.where(regular, torch.nan), mean)

    def variance_change(self, mean: Tensor, change: Tensor) -> Tensor:
        return mean.new_zeros((0, len(mean), *mean.shape))

    def nuisance_change(self, mean: Tensor) -> list[Tensor]:
        return [_by_row(cell, mean) for cell in symmetric_cells(len(mean), len(mean), mean)]

    def first_step(self) -> Distribution | None:
        return JointNormal(self.covariance) if self.is_first else None

    def learned(self, y: Tensor, mean: Tensor, weights: Tensor) -> Distribution:
        share = (weights / weights.sum(-1, keepdim=True))[..., None, :]
        return JointNormal(gram((y - mean) * share, y - mean))


class Multinomial(Distribution):
    """Shares that sum to one, with variance diag(m) - m m'."""

    title, redundant = "Multinomial QMLE", 1

    def loss(self, y: Tensor, mean: Tensor) -> Tensor:
        return _divergence(y, mean).sum(-2)

    def variance(self, mean: Tensor) -> Tensor:
        return mean[..., None, :] * (_unit(mean) - mean[..., None, :, :])

    def whitener(self, mean: Tensor) -> Tensor:
        return reciprocal(mean).sqrt()[..., None, :] * (_unit(mean) - mean[..., None, :])

    def variance_change(self, mean: Tensor, change: Tensor) -> Tensor:
        return change[:, :, None] * (_unit(mean) - mean) - mean[:, None] * change[:, None]

    def steepness(self, mean: Tensor) -> Tensor:
        return reciprocal(mean)


def symmetric_cells(size: int, leading: int, like: Tensor) -> Tensor:
    """A basis `[cells, size, size]` of the symmetric matrices on the `leading` rows and columns."""
    unit = identity(size, like)
    rows, columns = torch.triu_indices(leading, leading, device=like.device)
    cells = unit[rows, :, None] * unit[columns, None, :]
    return cells + cells.mT


def _divergence(y: Tensor, mean: Tensor) -> Tensor:
    return xlogy(y, y / mean.where(y > 0, 1)).where(mean >= 0, torch.nan)


def _unit(mean: Tensor) -> Tensor:
    return identity(mean.shape[-2], mean)[..., None]


def _by_row(matrix: Tensor, mean: Tensor) -> Tensor:
    return matrix.to(mean.dtype)[..., None].expand(*matrix.shape, mean.shape[-1])
