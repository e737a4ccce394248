"""GMM on moments that a user states: a torch function, or a linear equation with effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchest.engine.absorb import Absorber
from torchest.engine.derivatives import member_gradient
from torchest.engine.effects import Effects
from torchest.engine.groups import Groups
from torchest.engine.linalg import diagonal, identity, solve_positive, weigh
from torchest.engine.model import Estimate, Resampler
from torchest.engine.status import Status
from torchest.errors import ConvergenceError, InputError, check_choice, quoted, warn
from torchest.models.gmm.estimator import GMM, STEPS, GMMEstimate
from torchest.models.gmm.linear import LinearMoments
from torchest.models.gmm.moments import Moments
from torchest.models.row_function import RowFunction
from torchest_kernels import batch_shape, gram


@dataclass(frozen=True, eq=False)
class FunctionMoments(Moments):
    """Each output of `function` times each of `instruments [..., q, n]`, if there are any.

    The first step weighs by the inverse of `first_covariance`, else of the instruments'
    cross-product, else by the identity.
    """

    function: RowFunction
    instruments: Tensor | None = None
    first_covariance: Tensor | None = None
    # The function gives all rows at once, and the solver asks for them block by block.
    _last: list[Tensor] = field(default_factory=list, init=False)

    @property
    def n(self) -> int:
        return self.function.n

    def contributions(self, theta: Tensor, rows: slice = slice(None)) -> Tensor:
        if rows.start is None:
            return self._expand(self.function(theta), rows)
        if not self._last or self._last[0] is not theta:
            self._last[:] = theta, self.function(theta)
        values = self._last[1][..., rows]
        if rows.stop == self.n:
            self._last.clear()
        return self._expand(values, rows)

    def total(self, theta: Tensor, weights: Tensor | None) -> Tensor:
        """The weighted sum of the moments, `[..., m]`."""
        values = weigh(self.function(theta), weights, slice(None))
        if self.instruments is None:
            return values.sum(-1, dtype=torch.float64)
        return (values.double() @ self.instruments.double().mT).flatten(-2)

    def totals(self, theta: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        theta = self._for_each(theta, weights)
        total, jacobian = self.function.differentiate(lambda at: self.total(at, weights), theta)
        return total, jacobian.mT

    def slopes(self, theta: Tensor, loadings: Tensor) -> Tensor:
        by_output = loadings.unflatten(-1, (len(self.function.labels), -1))
        if self.instruments is not None:
            by_output = by_output @ self.instruments.double()
        return self.function.differentiate(
            lambda at: (self.function(at) * by_output).sum(-2), self._for_each(theta, loadings)
        )[1]

    def curvature(self, theta: Tensor, weights: Tensor | None, loadings: Tensor) -> Tensor:
        def gradient(at: Tensor) -> Tensor:
            return member_gradient(lambda point: self.total(point, weights) * loadings, at)

        return self.function.differentiate(gradient, self._for_each(theta, loadings))[1]

    def first_step_covariance(self, weights: Tensor | None) -> Tensor | None:
        z = self.instruments
        if z is None or self.first_covariance is not None:
            return self.first_covariance
        cross = gram(weigh(z, weights, slice(None)), z)
        blocks = identity(len(self.function.labels), cross)[:, None, :, None]
        return (blocks * cross[..., None, :, None, :]).flatten(-2).flatten(-3, -2)

    def _expand(self, values: Tensor, rows: slice) -> Tensor:
        if self.instruments is None:
            return values
        return (values[..., :, None, :] * self.instruments[..., None, :, rows]).flatten(-3, -2)

    def _for_each(self, theta: Tensor, other: Tensor | None) -> Tensor:
        """One copy of `theta` for each member of the batch."""
        z = self.instruments
        shapes = (None if other is None else other.shape[:-1], None if z is None else z.shape[:-2])
        return theta.expand(*batch_shape(theta.shape[:-1], *shapes), -1)


@dataclass(frozen=True, eq=False)
class AbsorbedMoments(LinearMoments):
    """Linear moments on columns from which `effects` were removed, and are again in a resample."""

    effects: Effects
    first_covariance: Tensor | None = None

    def adapted(self, weights: Tensor | None) -> Self:
        if not self.effects:
            return self
        columns = torch.cat([self.y[..., None, :], self.x, self.z], -2)
        within = Absorber(self.effects, weights, columns.dtype).residualize(columns)
        # A column that a resample leaves constant is rounding noise, and must count as absent.
        varies = within.triangle.square().sum(-2).sqrt() > within.noise
        usable = torch.where(within.converged[..., None], varies.to(columns.dtype), torch.nan)
        sizes = [1, self.x.shape[-2], self.z.shape[-2]]
        y, x, z = (within.columns * usable[..., None]).split(sizes, -2)
        return replace(self, y=y[..., 0, :], x=x, z=z)

    def first_step_covariance(self, weights: Tensor | None) -> Tensor:
        given = self.first_covariance
        return super().first_step_covariance(weights) if given is None else given


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralGMM(GMM):
    """`labels` name the user's moments: `basis [m, m]` transposed times those in use, if given."""

    labels: tuple[str, ...]
    basis: Tensor | None = None

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        return _MomentResampler(self, estimate, clusters)

    def raise_if_failed(self, estimate: GMMEstimate, names: Sequence[object]) -> None:
        """For a single fit, whose parameters have these `names`."""
        status = Status(int(estimate.status))
        if status == Status.UNIDENTIFIED:
            lost = [name for name, kept in zip(names, estimate.identified.tolist()) if not kept]
            raise InputError(
                f"The model is not identified: {int(estimate.optimal.kept.sum())} independent "
                f"moments do not determine the parameters {quoted(lost)}, given the others. Add "
                "moments or clusters, or start from other values."
            )
        if status != Status.CONVERGED:
            raise ConvergenceError(
                f"GMM did not converge after {estimate.steps} steps: {status.explanation}. It "
                f"stopped at {estimate.coef.tolist()}. Try other starting values, or steps=2."
            )

    def report_redundant(self, estimate: GMMEstimate) -> tuple[str, ...]:
        """Warn about, and return, the moments that some member's weight matrix leaves out."""
        lost = ~estimate.optimal.kept & estimate.optimal.whitener.isfinite().all(-1)
        flags = lost[None].flatten(0, -2).any(0).tolist()
        labels = tuple(label for label, flag in zip(self.labels, flags) if flag)
        if labels:
            warn(
                f"Dropped the moments {quoted(labels)}: in their estimated covariance they are "
                "combinations of earlier ones. They are redundant, or there are too few clusters."
            )
        return labels


class _MomentResampler(Resampler):
    @property
    def values_per_draw(self) -> int:
        assert isinstance(self.model, GeneralGMM)
        return super().values_per_draw + len(self.model.labels) * self.model.moments.n


def first_covariance(weight: Tensor) -> Tensor:
    """The inverse of a user's first-step weight matrix `[..., m, m]`, checked."""
    weight = weight.double()
    size = diagonal(weight).abs().sqrt()
    symmetric = (weight - weight.mT).abs() <= 1e-4 * size[..., :, None] * size[..., None, :]
    inverse = invert_weight(weight)
    if not bool(symmetric.all() & inverse.isfinite().all()):
        raise InputError("first_weight must be a finite, symmetric, positive definite matrix.")
    return inverse


def invert_weight(weight: Tensor) -> Tensor:
    return solve_positive((weight + weight.mT) / 2, identity(weight.shape[-1], weight))


def require_enough_moments(moments: int, parameters: int) -> None:
    if moments < parameters:
        raise InputError(
            f"The model is not identified: {parameters} parameters need as many moments, and "
            f"there are {moments}. Add moments or instruments, and do not sum them over rows."
        )


def check_steps(steps: object, windmeijer: object) -> None:
    check_choice("steps", steps, STEPS)
    check_choice("windmeijer", windmeijer, (True, False))
    if windmeijer and steps not in (2, "iterated"):
        raise InputError("Windmeijer's correction is for steps=2 or steps='iterated'.")


def moment_labels(outputs: Sequence[str], instruments: Sequence[str]) -> tuple[str, ...]:
    """The names of a `FunctionMoments`' moments, in their order."""
    if not instruments or len(outputs) == 1:
        return tuple(instruments or outputs)
    return tuple(f"{output}:{instrument}" for output in outputs for instrument in instruments)
