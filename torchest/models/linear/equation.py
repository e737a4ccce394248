"""The algebra of one linear equation, on the triangular root of its columns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.linalg import matvec, orthonormalize
from torchest.engine.status import Status


@dataclass(frozen=True)
class LinearSolution:
    """`bread [..., p, m]` maps the instruments' moments to the coefficients."""

    coef: Tensor
    identified: Tensor
    status: Tensor
    bread: Tensor
    inverse_gram: Tensor
    whitener: Tensor
    instruments_kept: Tensor


@dataclass(frozen=True)
class Equation:
    """Columns run: exogenous regressors, excluded instruments, endogenous regressors, outcome."""

    n_exogenous: int
    n_excluded: int = 0
    n_endogenous: int = 0
    outcome: int = -1

    @property
    def n_instruments(self) -> int:
        return self.n_exogenous + self.n_excluded

    @property
    def endogenous(self) -> range:
        return range(self.n_instruments, self.n_instruments + self.n_endogenous)

    @property
    def regressors(self) -> list[int]:
        return [*range(self.n_exogenous), *self.endogenous]

    def first_stages(self) -> list["Equation"]:
        return [Equation(self.n_instruments, outcome=column) for column in self.endogenous]

    def regressors_of(self, values: Tensor) -> Tensor:
        """The regressors' part of `values [..., c]`."""
        endogenous = values[..., self.endogenous.start : self.endogenous.stop]
        return torch.cat([values[..., : self.n_exogenous], endogenous], -1)

    def residual_recipe(self, coef: Tensor, n_columns: int) -> Tensor:
        """The weights `[..., c]` on the columns that give the residual."""
        recipe = coef.new_zeros((*coef.shape[:-1], n_columns))
        recipe[..., : self.n_exogenous] = -coef[..., : self.n_exogenous]
        recipe[..., self.endogenous.start : self.endogenous.stop] = -coef[..., self.n_exogenous :]
        recipe[..., self.outcome] = 1
        return recipe

    def solve(self, triangle: Tensor, noise: Tensor) -> LinearSolution:
        """Solve from any `triangle [..., c, c]` that has the columns' cross-products."""
        x, x_noise = self.regressors_of(triangle), self.regressors_of(noise)
        y = triangle[..., self.outcome]
        regressors = instruments = fitted = orthonormalize(x, x_noise)
        solver, whitener = regressors.pseudo_inverse, regressors.inverse
        if self.n_endogenous:
            m = self.n_instruments
            instruments = orthonormalize(triangle[..., :m], noise[..., :m])
            fitted = orthonormalize(instruments.q.mT @ x * regressors.kept[..., None, :], x_noise)
            solver = fitted.pseudo_inverse @ instruments.q.mT
            whitener = instruments.inverse @ fitted.q
        coef = matvec(solver, y)
        # The solver is an explicit inverse; one refinement gives back a triangular solve's digits.
        coef = coef + matvec(solver, y - matvec(x, coef))
        underidentified = (fitted.kept != regressors.kept).any(-1)
        return LinearSolution(
            coef=coef,
            identified=fitted.kept,
            status=torch.where(underidentified, Status.UNIDENTIFIED, Status.CONVERGED),
            bread=fitted.inverse @ whitener.mT,
            inverse_gram=fitted.inverse_gram,
            whitener=whitener,
            instruments_kept=instruments.kept,
        )
