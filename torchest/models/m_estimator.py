"""The minimiser of a user's loss, summed over rows."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.derivatives import member_gradient
from torchest.engine.implicit import Tracked, implicit_root, tracked_inverse
from torchest.engine.linalg import diagonal, identity, matvec, root_of_gram, solve_positive, weigh
from torchest.engine.model import Estimate, Model
from torchest.engine.newton import Local, newton
from torchest.engine.status import Status
from torchest.models.row_function import RowFunction
from torchest_kernels import batch_shape

# The least eigenvalue of a Hessian with unit diagonal that is more than rounding error.
_FLAT = {torch.float64: 1e-13, torch.float32: 1e-6}
_MAX_CURVATURE_CHANGE = 0.1


@dataclass(frozen=True, eq=False)
class MEstimator(Model):
    """Newton's method on the weighted total of a smooth `loss`, from `start [..., p]`."""

    loss: RowFunction
    start: Tensor

    def fit(self, start: Estimate | None = None) -> Estimate:
        theta = self.start if start is None else start.coef
        weights = None if self.weights is None else self.weights.shape[:-1]
        theta, steps = theta.expand(*batch_shape(theta.shape[:-1], weights), -1), 0
        scale = self._size(theta)
        for _ in range(3):
            solution = newton(self._linearize, theta, scale, dtype=self.loss.dtype)
            theta, steps, size = solution.theta, steps + solution.steps, self._size(solution.theta)
            # A poor start inflates the loss, and with it the tolerance.
            if not bool(((solution.status == Status.CONVERGED) & (size < 1e-2 * scale)).any()):
                break
            scale = torch.maximum(size, 1e-8 * scale)

        gradient, hessian = self._derivatives(theta)
        unit = identity(theta.shape[-1], theta)
        inverse = solve_positive(hessian, unit)
        inflation = diagonal(inverse) * diagonal(hessian)
        is_minimum = (inflation < 1 / _FLAT[self.loss.dtype]).all(-1)
        # Where the loss only flattens out, each further step changes its curvature by a factor.
        half = torch.linalg.solve_triangular(root_of_gram(hessian)[0], unit, upper=True)
        change = self._derivatives(theta - matvec(inverse, gradient))[1] - hessian
        settled = (half.mT @ change @ half).abs().amax((-2, -1)) < _MAX_CURVATURE_CHANGE
        status = torch.where(settled, Status.CONVERGED, Status.DIVERGING)
        status = torch.where(is_minimum, status, Status.SINGULAR)
        return Estimate(
            coef=theta,
            identified=torch.ones_like(theta, dtype=torch.bool),
            status=torch.where(solution.status == Status.CONVERGED, status, solution.status),
            bread=-inverse,
            score_columns=self._scores(theta),
            score_factor=self.weights,
            information_inverse=inverse,
            steps=steps,
        )

    def track(self, coef: Tensor, valid: Tensor) -> tuple[Tensor, Callable[[], Tracked]]:
        """A solution `coef` as a differentiable function of what the loss uses, and the rest."""
        coef = implicit_root(self._gradient, coef, valid)

        def expansion() -> Tracked:
            kept = valid[..., None].expand(coef.shape)
            inverse = tracked_inverse(self._derivatives(coef)[1], kept)
            scores = weigh(self._scores(coef).double(), self.weights, slice(None))
            return Tracked(-inverse @ scores, inverse)

        return coef, expansion

    def _rows(self, theta: Tensor) -> Tensor:
        return weigh(self.loss(theta), self.weights, slice(None))[..., 0, :].double()

    def _size(self, theta: Tensor) -> Tensor:
        return self._rows(theta).abs().sum(-1)

    def _gradient(self, theta: Tensor) -> Tensor:
        return member_gradient(self._rows, theta)

    def _derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self.loss.differentiate(self._gradient, theta)

    def _scores(self, theta: Tensor) -> Tensor:
        return self.loss.differentiate(self.loss, theta)[1][..., 0, :]

    def _linearize(self, theta: Tensor) -> Local:
        gradient, hessian = self._derivatives(theta)
        size = diagonal(hessian).abs()
        scale = size.where(size > 0, 1).rsqrt()
        scaled = hessian * scale[..., :, None] * scale[..., None, :]
        values, vectors = torch.linalg.eigh(scaled.nan_to_num(0, 0, 0))
        # Negative curvature is reflected, so that the step always descends.
        values = values.abs().clamp_min(_FLAT[self.loss.dtype])
        step = -scale * matvec(vectors, matvec(vectors.mT, scale * gradient) / values)
        value = self._rows(theta).sum(-1).where(hessian.sum((-2, -1)).isfinite(), torch.nan)
        return Local(value, step, -(gradient * step).sum(-1))
