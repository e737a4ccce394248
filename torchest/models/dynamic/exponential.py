"""Closed forms for the commonest case: an exponential mean and the outcome as it is."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.linalg import weigh
from torchest.models.dynamic.multiplicative import Multiplicative
from torchest_kernels import combine


@dataclass(frozen=True, eq=False)
class ExponentialMoments(Multiplicative):
    """Every residual is a signed sum of terms y exp(-u'beta), where u is x centred or differenced."""

    def curvature(self, theta: Tensor, weights: Tensor | None, loadings: Tensor) -> Tensor:
        def part(rows: slice) -> Tensor:
            pull = self.instruments.combine(loadings[..., None, :], rows)[..., 0, :, :]
            pull = weigh(pull * self.valid[:, rows], weights, rows)
            y, x = self.y[0, :, rows], self.x[..., rows].double()
            if self.transform == "wooldridge":
                u, signed = (
                    x - self.center[..., None, None],
                    pad(pull, (0, 0, 1, 1)).diff(dim=-2) * y,
                )
            else:
                u, signed = x.diff(dim=-2), pull * y[1:]
            u = u.flatten(-2)
            return -(u * (signed.flatten(-2) * combine(-theta, u).exp_())[..., None, :]) @ u.mT

        parts = map(part, self.blocks(theta, weights))
        return sum(parts, next(parts))
