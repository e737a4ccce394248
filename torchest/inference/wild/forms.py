"""The bootstrap Wald statistic of R b = value, for each kind of model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchest.engine.effects import Effects
from torchest.engine.index import IndexEstimate
from torchest.engine.linalg import matvec, orthonormalize, rounding_noise, solve_positive
from torchest.engine.model import Estimate
from torchest.engine.newton import k_steps
from torchest.inference.wild.cells import CellSums, Structure
from torchest.models.glm.glm import GLM
from torchest.models.linear.equation import Equation
from torchest.models.linear.least_squares import LinearEstimate
from torchest_kernels import combine


@dataclass(frozen=True)
class Terms:
    """A statistic's `numerator [draws, q]` and each variance term's `scores [draws, q, cells]`."""

    numerator: Tensor
    scores: list[Tensor]


class Form(ABC):
    """With weights of one, a draw is the sample. If the null is not imposed, its numerator is 0."""

    sums: CellSums

    @abstractmethod
    def terms(self, v: Tensor) -> Terms:
        """For weights `v [draws, clusters]`."""


class Linear(Form):
    """Least squares on outcomes that differ from a fitted value by `residual [n]` times v."""

    def __init__(
        self, structure: Structure, estimate: LinearEstimate, restrictions: Tensor, residual: Tensor
    ) -> None:
        x = (estimate.whitener.mT @ estimate.score_columns.double())[estimate.identified]
        self._selector = (restrictions @ estimate.whitener)[:, estimate.identified]
        left = self._selector @ x
        self.sums = CellSums(structure, left, residual[None])
        self._scores = structure.sums(x, residual[None], structure.clusters)[:, 0]
        self._hat = [structure.sums(left, x, cells).transpose(0, 1) for _, cells in structure.terms]

    def terms(self, v: Tensor) -> Terms:
        change = v @ self._scores.T
        scores = [
            sums[:, :, 0]
            .flatten(1)
            .addmm_(change, hat.flatten(1), alpha=-1)
            .view(len(v), *hat.shape[1:])
            for sums, hat in zip(self.sums(v), self._hat)
        ]
        return Terms(change @ self._selector.T, scores)


def null_direction(estimate: Estimate, restrictions: Tensor) -> Tensor:
    """`[p, q]`: imposing the null takes this, times R b - value, from the coefficients."""
    assert estimate.information_inverse is not None
    image = restrictions @ estimate.information_inverse
    return solve_positive(image @ restrictions.mT, image).mT


class Instrumented(Form):
    """2SLS with structural and first-stage errors both multiplied by v.

    This is Davidson and MacKinnon's WRE bootstrap: the first stage controls for the structural
    residual at `coef`, which makes its coefficients efficient.
    """

    def __init__(
        self,
        structure: Structure,
        equation: Equation,
        estimate: LinearEstimate,
        restrictions: Tensor,
        coef: Tensor,
    ) -> None:
        within, kept, m = estimate.within, estimate.identified, equation.n_instruments
        triangle, size = within.triangle, len(within.triangle)
        # Every series is a combination of the fit's columns, whose cross-products `triangle` has.
        unit = torch.eye(size, dtype=torch.float64, device=triangle.device)
        basis = orthonormalize(triangle[:, :m], within.noise[:m])
        z, x = unit[:, :m] @ basis.inverse[:, basis.kept], equation.regressors_of(unit)[:, kept]
        u = equation.residual_recipe(coef, size)[:, None]
        controls = triangle @ torch.cat([z, u], 1)
        solver = orthonormalize(controls, rounding_noise(controls.norm(dim=0))).pseudo_inverse
        self._first_stage = (solver @ triangle @ x)[:-1]
        self._n_endogenous = e = int(kept[equation.n_exogenous :].sum())
        errors = torch.cat([u, (x - z @ self._first_stage)[:, x.shape[1] - e :]], 1)

        instruments, errors = (recipes.T @ within.columns.double() for recipes in (z, errors))
        self._restrictions = restrictions[:, kept]
        self.sums = CellSums(structure, instruments, errors)
        self._moments = structure.sums(instruments, errors, structure.clusters)
        self._grams = [structure.sums(instruments, instruments, c) for _, c in structure.terms]

    def terms(self, v: Tensor) -> Terms:
        moments = torch.einsum("dh,mbh->dmb", v, self._moments)
        first_endogenous = self._first_stage.shape[1] - self._n_endogenous
        fitted = self._first_stage.repeat(len(v), 1, 1)
        fitted[..., first_endogenous:] += moments[..., 1:]
        solver = solve_positive(fitted.mT @ fitted, fitted.mT)
        change, selector = matvec(solver, moments[..., 0]), self._restrictions @ solver
        mix = torch.cat([torch.ones_like(moments[:, 0, :1]), -change[:, first_endogenous:]], 1)
        shift = change @ self._first_stage.T
        scores = [
            selector
            @ ((sums * mix[:, None, :, None]).sum(2) - torch.einsum("dj,mjc->dmc", shift, grams))
            for sums, grams in zip(self.sums(v), self._grams)
        ]
        return Terms(change @ self._restrictions.T, scores)


class Score(Form):
    """Kline and Santos's score bootstrap: the observations' influence times v, with no refit."""

    def __init__(self, structure: Structure, estimate: Estimate, restrictions: Tensor) -> None:
        influence = restrictions @ estimate.influence()
        mass = torch.ones_like(influence[0]) if structure.weights is None else structure.weights
        plain = replace(structure, effects=Effects.none(len(mass), mass.device), weights=None)
        self.sums = CellSums(plain, influence, torch.ones_like(mass)[None])
        self._totals = structure.clusters.sum(influence)
        self._shares = [cells.sum(mass) / mass.sum() for _, cells in structure.terms]

    def terms(self, v: Tensor) -> Terms:
        total = v @ self._totals.T
        parts = zip(self.sums(v), self._shares)
        return Terms(total, [sums[:, :, 0] - total[:, :, None] * share for sums, share in parts])


def glm_under_null(
    model: GLM, estimate: IndexEstimate, restrictions: Tensor, gap: Tensor
) -> Estimate:
    """The full model's scores at the maximum of its likelihood subject to the null."""
    kept, x = estimate.identified, model.columns[:-1]
    scale = x[kept].double().square().sum(-1).rsqrt()
    free = torch.linalg.qr((restrictions[:, kept] * scale).T, mode="complete").Q[:, len(gap) :]
    offset = combine(estimate.coef - null_direction(estimate, restrictions) @ gap, x)
    restricted = replace(
        model,
        columns=torch.cat([(free.T * scale).to(x.dtype) @ x[kept], model.columns[-1:]]),
        offset=offset if model.offset is None else offset + model.offset,
    ).fit()
    restricted.raise_if_failed()
    with k_steps(0):
        return model.fit(restricted)
