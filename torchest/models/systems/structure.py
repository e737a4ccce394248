"""Which columns play which part in each equation, and the restrictions on the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchest.engine.linalg import identity
from torchest.errors import InputError


@dataclass(frozen=True, eq=False)
class Subspace:
    """The coefficients `offset [p] + basis [p, f] @ theta`; theta is those at `free [f]`."""

    basis: Tensor
    offset: Tensor
    free: Tensor

    @classmethod
    def solving(cls, matrix: Tensor, values: Tensor) -> Self:
        """The solutions of `matrix [q, p] @ coef = values [q]`, by elimination.

        Unlike an orthogonal basis, this never mixes coefficients that no restriction links.
        """
        p = matrix.shape[-1]
        rows = torch.cat([matrix, -values[:, None]], -1)
        solutions, free = identity(p + 1, matrix), list(range(p))
        for row in rows:
            left = row @ solutions
            left = left * (left.abs() > 1e-12 * (row.abs() @ solutions.abs()))
            if not bool(left[:p].any()):
                if left[p]:
                    raise InputError("The restrictions contradict each other.")
                continue
            pivot = p - 1 - int(left[:p].abs().flip(0).argmax())
            solutions = solutions - solutions[:, pivot, None] * (left / left[pivot])
            free.remove(pivot)
        at = torch.tensor(free, dtype=torch.int64, device=matrix.device)
        return cls(solutions[:p, at], solutions[:p, p], at)

    def keeping(self, kept: Tensor) -> "Subspace":
        """With the free coefficients that are not `kept [f]` held at zero."""
        return Subspace(self.basis[:, kept], self.offset, self.free[kept])

    def coef(self, theta: Tensor) -> Tensor:
        return self.offset + theta @ self.basis.mT

    def moved_by(self, chosen: Tensor) -> Tensor:
        """Which coefficients `[..., p]` depend on the `chosen [..., f]` free ones."""
        return ((self.basis != 0) & chosen[..., None, :]).any(-1)


@dataclass(frozen=True, eq=False)
class Structure:
    """G equations in c shared columns, with p coefficients and m moments in all.

    `outcomes [G, c]` weighs the columns into each outcome. `regressors` and `instruments` list
    each equation's columns; coefficients and moments run equation by equation in that order.
    """

    outcomes: Tensor
    regressors: tuple[tuple[int, ...], ...]
    instruments: tuple[tuple[int, ...], ...]
    subspace: Subspace

    def __len__(self) -> int:
        return len(self.regressors)

    @cached_property
    def coef_column(self) -> Tensor:
        return self._flat(self.regressors)

    @cached_property
    def coef_equation(self) -> Tensor:
        return self._flat([[g] * len(columns) for g, columns in enumerate(self.regressors)])

    @cached_property
    def moment_column(self) -> Tensor:
        return self._flat(self.instruments)

    @cached_property
    def moment_equation(self) -> Tensor:
        return self._flat([[g] * len(columns) for g, columns in enumerate(self.instruments)])

    @cached_property
    def membership(self) -> Tensor:
        """`[G, p]`: one where a coefficient belongs to an equation."""
        return identity(len(self), self.outcomes)[:, self.coef_equation]

    @cached_property
    def same_equation(self) -> Tensor:
        """`[m, p]`: whether a moment involves a coefficient."""
        return self.moment_equation[:, None] == self.coef_equation

    @cached_property
    def linked(self) -> Tensor:
        """`[G]`: whether a restriction ties an equation to another."""
        touches = self.membership @ self.subspace.basis.abs() > 0
        return (touches & (touches.sum(0) > 1)).any(-1)

    def residual_recipes(self, coef: Tensor) -> Tensor:
        """The weights `[..., G, c]` on the columns that give each residual."""
        columns = identity(self.outcomes.shape[-1], coef)[self.coef_column]
        return self.outcomes - (coef[..., None, :] * self.membership) @ columns

    def _flat(self, lists: Sequence[Sequence[int]]) -> Tensor:
        values = [value for part in lists for value in part]
        return torch.tensor(values, dtype=torch.int64, device=self.outcomes.device)
