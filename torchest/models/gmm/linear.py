"""Moments that are instruments times a linear residual. Their first step is 2SLS."""

from dataclasses import dataclass

from torch import Tensor

from torchest.engine.linalg import weigh
from torchest.models.gmm.moments import Moments
from torchest_kernels import combine, gram


@dataclass(frozen=True, eq=False)
class LinearMoments(Moments):
    """z (y - x'theta), for `y [..., n]`, `x [..., p, n]` and `z [..., m, n]`."""

    y: Tensor
    x: Tensor
    z: Tensor
    is_linear = True

    @property
    def n(self) -> int:
        return self.y.shape[-1]

    def contributions(self, theta: Tensor, rows: slice = slice(None)) -> Tensor:
        residual = self.y[..., rows] - combine(theta, self.x[..., rows])
        return self.z[..., rows] * residual[..., None, :]

    def totals(self, theta: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        weighted = weigh(self.z, weights, slice(None))
        residual = self.y - combine(theta, self.x)
        return gram(weighted, residual[..., None, :])[..., 0], -gram(weighted, self.x)

    def slopes(self, theta: Tensor, loadings: Tensor) -> Tensor:
        return -self.x * combine(loadings, self.z)[..., None, :]

    def first_step_covariance(self, weights: Tensor | None) -> Tensor:
        return gram(weigh(self.z, weights, slice(None)), self.z)
