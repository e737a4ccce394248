"""Moments under strict exogeneity: regressors of all periods instrument the error of each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.linalg import weigh
from torchest.models.gmm.moments import Moments
from torchest_kernels import combine, gram


@dataclass(frozen=True, eq=False)
class AllPeriodMoments(Moments):
    """`z [q, units]` times each period's residual, from `columns [p + 1, periods, units]`.

    `present [periods, units]` is zero, as are the columns, where a unit lacks a period.
    """

    columns: Tensor
    z: Tensor
    present: Tensor
    is_linear = True

    @property
    def n(self) -> int:
        return self.z.shape[-1]

    def contributions(self, theta: Tensor, rows: slice = slice(None)) -> Tensor:
        columns = self.columns[..., rows]
        fitted = combine(theta, columns[:-1].flatten(1)).unflatten(-1, columns.shape[1:])
        return ((columns[-1] - fitted)[..., None, :] * self.z[:, rows]).flatten(-3, -2)

    def totals(self, theta: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        products = gram(self.columns.flatten(0, 1), weigh(self.z, weights, slice(None)))
        products = products.unflatten(-2, self.columns.shape[:2]).flatten(-2)
        jacobian = -products[..., :-1, :].mT
        return products[..., -1, :] + (jacobian @ theta[..., None])[..., 0], jacobian

    def slopes(self, theta: Tensor, loadings: Tensor) -> Tensor:
        by_period = loadings.unflatten(-1, (-1, len(self.z))).to(self.z.dtype) @ self.z
        return -torch.einsum("...tn,ptn->...pn", by_period, self.columns[:-1])

    def first_step_covariance(self, weights: Tensor | None) -> Tensor:
        """Block diagonal, which makes the first step pooled 2SLS."""
        weights = self.present if weights is None else self.present * weights[..., None, :]
        blocks = gram(self.z * weights[..., None, :], self.z)
        diagonal = torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2)
        return diagonal.flatten(-2).flatten(-3, -2)
