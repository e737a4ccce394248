"""A quasi-likelihood with absorbed effects, in the form that the Newton solver takes."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.absorb import Absorber
from torchest.engine.index import IndexEstimate, IndexModel
from torchest.engine.linalg import diagonal, identity, matvec, orthonormalize
from torchest.engine.newton import Local, Solution, newton
from torchest.models.glm.families import Family, Gaussian, Poisson
from torchest.models.glm.pilot import pilot_start
from torchest_kernels import NewtonTerms, combine, empty, linear_index, poisson_terms, row_blocks

# Beyond this, one unit's Newton steps on a bounded likelihood can cycle unseen by the line search.
_UNIT_STEP_LIMIT = 2.0
_MAX_INFLATION = 1e3
_MIN_CURVATURE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Objective:
    """Minus the log likelihood in `theta`: slopes on `x [..., k, n]`, then effects.

    `x` is the regressors with the effects removed, and made orthonormal if nearly collinear. It
    spans the same model and keeps every Hessian well conditioned. `transform [..., k, k]` maps
    its slopes to the model's, and `removed [..., k, levels]` holds the regressors' own effects.
    After a pilot fit neither step is needed: `x` is the model's own, and nothing is `removed`.
    """

    model: IndexModel
    family: Family
    weights: Tensor | None
    x: Tensor
    transform: Tensor
    removed: Tensor | None
    identified: Tensor
    damping: Tensor
    scale: Tensor

    @classmethod
    def build(
        cls, model: IndexModel, family: Family, weights: Tensor | None, near: IndexEstimate | None
    ) -> tuple[Self, Tensor]:
        """The objective and a starting point, from one weighted regression."""
        y, effects, dtype = model.outcome, model.effects, model.columns.dtype
        target = family.starting_index(y, model.average(y.abs()).clamp_min(torch.finfo(dtype).tiny))
        information = family.information(target)
        information = information if weights is None else information * weights
        target = target if near is None else near.index
        target = target if model.offset is None else target - model.offset
        absorber = Absorber(effects, information, dtype)
        within = absorber.residualize(model.columns[..., :-1, :], last=target)
        columns, triangle, batch = within.columns, within.triangle, within.converged.shape
        basis = orthonormalize(triangle[..., :-1], within.noise[..., :-1])
        coef = matvec(basis.pseudo_inverse, triangle[..., -1])

        x, squares = columns[..., :-1, :], triangle[..., :-1].square().sum(-2)
        transform, slopes = torch.diag_embed(basis.kept.double()), coef
        if bool(((diagonal(basis.inverse_gram) * squares > _MAX_INFLATION) | ~basis.kept).any()):
            transform, slopes = basis.inverse, matvec(basis.q.mT, triangle[..., -1])
            squares = basis.kept.double()
            for rows in row_blocks(x.shape[-1], x.device):
                x[..., rows] = transform.mT @ x[..., rows].double()

        scale = information.sum(-1, dtype=torch.float64).expand(batch)
        if type(family) is Gaussian:
            scale = model.total(y.square()).expand(batch)
        objective = cls(
            model=model,
            family=family,
            weights=weights,
            x=x,
            transform=transform,
            removed=within.coef[..., :-1, :],
            identified=basis.kept,
            damping=torch.where(basis.kept, torch.finfo(torch.float64).eps * squares, 1),
            scale=scale,
        )
        return objective, torch.cat([slopes, within.coef[..., -1, :]], -1)

    @classmethod
    def from_pilot(
        cls, model: IndexModel, family: Family, weights: Tensor | None
    ) -> tuple[Self, Tensor] | None:
        """For a large Poisson model, whose unit effects need no starting values."""
        found = pilot_start(model) if isinstance(family, Poisson) else None
        if found is None:
            return None
        start, squares = found
        objective = cls(
            model=model,
            family=family,
            weights=weights,
            x=model.columns[:-1],
            transform=identity(len(squares), squares),
            removed=None,
            identified=squares > 0,
            damping=torch.finfo(torch.float64).eps * squares,
            scale=model.total(model.outcome),
        )
        return objective, start

    def minimize(self, start: Tensor, *, patient: bool) -> Solution:
        # An identity link has an index in the outcome's units, and cannot diverge.
        movement = None if type(self.family) is Gaussian else self._movement
        return newton(
            self.linearize,
            start,
            self.scale,
            movement=movement,
            patient=patient,
            dtype=self.x.dtype,
        )

    def linearize(self, theta: Tensor) -> Local:
        terms = self._terms(self.index(theta))
        step, decrement = Absorber(self.model.effects, terms.curvature, self.x.dtype).newton_step(
            self.x,
            terms.residual,
            damping=self.damping,
            scale=self.scale,
            unit_limit=None if type(self.family) is Gaussian else _UNIT_STEP_LIMIT,
        )
        return Local(-terms.loglik, step, decrement)

    def conditioned(self, theta: Tensor) -> tuple[Tensor, Tensor, NewtonTerms]:
        """`theta` with any effects that were conditioned out, its index, and the terms there."""
        index = self.index(theta)
        terms, effects = self._terms(index), self.model.effects
        if effects and isinstance(self.family, Poisson):
            theta = theta + pad(terms.shift, (self.x.shape[-2], effects.n_rest))
            index += effects.units.spread(terms.shift.to(index.dtype))
        return theta, index, terms

    def index(self, theta: Tensor) -> Tensor:
        return linear_index(self.model.effects.layout, self.x, theta, self.model.offset)

    def coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The model's own slopes and effects."""
        k = self.x.shape[-2]
        coef = matvec(self.transform, theta[..., :k])
        effects = theta[..., k:]
        return coef, effects if self.removed is None else effects - combine(coef, self.removed)

    def _terms(self, index: Tensor) -> NewtonTerms:
        y, family = self.model.outcome, self.family
        if isinstance(family, Poisson):
            return poisson_terms(self.model.effects.layout, index, y, self.weights)
        loglik = torch.zeros_like(self.scale)
        curvature, residual = (empty(index.shape, index.dtype, index.device) for _ in range(2))
        for rows in row_blocks(index.shape[-1], index.device):
            weight, at = weighted_rows(self.weights, index, rows)
            value, slope, second = family.derivatives(y[..., rows], at)
            if not family.is_concave:
                second = torch.maximum(second, _MIN_CURVATURE_SHARE * family.information(at))
            second = second.clamp_min(torch.finfo(index.dtype).tiny ** 0.5)
            curvature[..., rows], residual[..., rows] = weight * second, slope / second
            loglik += (weight * value).sum(-1, dtype=torch.float64)
        return NewtonTerms(loglik, curvature, residual, loglik.new_zeros(()))

    def _movement(self, step: Tensor) -> Tensor:
        change = linear_index(self.model.effects.layout, self.x, step).abs_()
        return (change if self.weights is None else change * (self.weights > 0)).amax(-1)


def weighted_rows(
    weights: Tensor | None, index: Tensor, rows: slice
) -> tuple[Tensor | int, Tensor]:
    """These rows' weights and index. A row without weight may overflow, so its index is zeroed."""
    if weights is None:
        return 1, index[..., rows]
    return weights[..., rows], torch.where(weights[..., rows] > 0, index[..., rows], 0)
