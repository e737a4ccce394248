"""The estimators of a linear system, on the triangular root of its columns."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchest.engine.linalg import Basis, matvec, orthonormalize
from torchest.models.gmm.criterion import Weighting
from torchest.models.systems.structure import Structure


@dataclass(frozen=True)
class Step:
    """`coef [..., p]` is `solver [..., p, r]` times a target, which it misses by `distance`.

    `kept [..., f]` marks the free coefficients that the step determines.
    """

    coef: Tensor
    solver: Tensor
    kept: Tensor
    distance: Tensor


@dataclass(frozen=True, eq=False)
class Projection:
    """Each equation in an orthonormal basis `q [..., c, m]` of its own instruments.

    The moments are `target [..., m] - design [..., m, p] @ coef`. `whitener [..., m, m]` maps the
    moments of the instruments as given to these, and `kept [..., m]` marks those of any use.
    """

    structure: Structure
    triangle: Tensor
    noise: Tensor
    q: Tensor
    whitener: Tensor
    kept: Tensor
    design: Tensor
    target: Tensor

    @classmethod
    def of(cls, structure: Structure, triangle: Tensor, noise: Tensor) -> Self:
        distinct = {
            at: orthonormalize(triangle[..., list(at)], noise[..., list(at)])
            for at in dict.fromkeys(structure.instruments)
        }
        bases = [distinct[at] for at in structure.instruments]
        q = torch.cat([basis.q for basis in bases], -1)
        whitener, start = q.new_zeros((*q.shape[:-2], q.shape[-1], q.shape[-1])), 0
        for basis in bases:
            block = slice(start, start := start + basis.q.shape[-1])
            whitener[..., block, block] = basis.inverse.mT
        design = q.mT @ triangle[..., structure.coef_column] * structure.same_equation
        target = (q * (triangle @ structure.outcomes[structure.moment_equation].mT)).sum(-2)
        kept = torch.cat([basis.kept for basis in bases], -1)
        return cls(structure, triangle, noise, q, whitener, kept, design, target)

    def first_step(self) -> tuple[Step, Tensor]:
        """System 2SLS, and the free coefficients `[..., f]` that it loses for want of instruments.

        A coefficient that is lost to collinearity among the regressors is not counted.
        """
        structure, basis = self.structure, self.structure.subspace.basis
        # Unlinked equations give the same answer at any scale; a common one keeps their digits.
        squares = (self.triangle @ structure.outcomes.mT).square().sum(-2)
        shared = (squares * structure.linked).sum(-1, keepdim=True)
        squares = torch.where(structure.linked, shared, squares)
        scale = squares.where(squares > 0, 1).rsqrt()
        by_coef, by_moment = (
            scale[..., structure.coef_equation],
            scale[..., structure.moment_equation],
        )
        noise = (self.noise[..., structure.coef_column] * by_coef) @ basis.abs()
        x = self.triangle[..., structure.coef_column] * by_coef[..., None, :]
        distinct = orthonormalize(_stacked(structure.membership, x) @ basis, noise).kept
        step = self._solve(
            by_moment[..., None] * self.design, by_moment * self.target, distinct, noise
        )
        solver = step.solver * by_moment[..., None, :]
        return Step(step.coef, solver, step.kept, step.distance), distinct & ~step.kept

    def residuals(self, coef: Tensor) -> tuple[Tensor, Basis]:
        """The residuals' cross-product `[..., G, G]`, and their basis, which shows its rank."""
        recipes = self.structure.residual_recipes(coef)
        residuals = self.triangle @ recipes.mT
        return residuals.mT @ residuals, orthonormalize(
            residuals, matvec(recipes.abs(), self.noise)
        )

    def covariance(self, sigma: Tensor) -> Tensor:
        """That of the moments, `[..., m, m]`, if the errors have the constant one `sigma`."""
        owner = self.structure.moment_equation
        return self.q.mT @ self.q * sigma[..., owner, :][..., owner]

    def minimum_distance(self, sigma: Tensor, kept: Tensor) -> tuple[Step, Tensor]:
        """3SLS in its GMM form, with a solver for the moments, and how many of those count."""
        weighting = Weighting.inverse_of(self.covariance(sigma), self.kept)
        whitener = weighting.whitener
        step = self._solve(whitener @ self.design, matvec(whitener, self.target), kept)
        solver = step.solver @ whitener
        return Step(step.coef, solver, step.kept, step.distance), weighting.kept.sum(-1)

    def generalized(self, root: Tensor, kept: Tensor) -> Step:
        """GLS on the fitted regressors, for errors whose inverse covariance is `root' root`."""
        structure = self.structure
        design = _stacked(root[..., structure.coef_equation], self.q @ self.design)
        return self._solve(design, (root @ structure.outcomes @ self.triangle.mT).flatten(-2), kept)

    def _solve(
        self, design: Tensor, target: Tensor, kept: Tensor, noise: Tensor | None = None
    ) -> Step:
        subspace = self.structure.subspace
        reduced = design @ subspace.basis * kept[..., None, :]
        basis = orthonormalize(
            reduced, torch.zeros_like(reduced[..., 0, :]) if noise is None else noise
        )
        solver, coef = subspace.basis @ basis.pseudo_inverse, subspace.offset
        for _ in range(2):  # The second pass gives back the digits that an explicit inverse loses.
            coef = coef + matvec(solver, target - matvec(design, coef))
        return Step(coef, solver, basis.kept, (target - matvec(design, coef)).square().sum(-1))


def _stacked(loadings: Tensor, columns: Tensor) -> Tensor:
    """G copies of `columns [..., c, p]`, each times a row of `loadings [..., G, p]`."""
    return (loadings[..., :, None, :] * columns[..., None, :, :]).flatten(-3, -2)
