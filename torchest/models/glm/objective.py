"""A quasi-likelihood with absorbed effects, in the form that the Newton solver takes."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchest.engine.absorb import Absorber
from torchest.engine.index import IndexEstimate, IndexModel, linear_index
from torchest.engine.linalg import diagonal, matvec, orthonormalize, reciprocal, root
from torchest.engine.newton import Local, Solution, newton
from torchest.models.glm.families import Family, Gaussian, Poisson
from torchest_kernels import Block, combine, empty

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
    """

    model: IndexModel
    family: Family
    weights: Tensor | None
    x: Tensor
    transform: Tensor
    removed: Tensor
    identified: Tensor
    damping: Tensor
    scale: Tensor
    unit_totals: Tensor | None

    @classmethod
    def build(
        cls, model: IndexModel, family: Family, weights: Tensor | None, near: IndexEstimate | None
    ) -> tuple[Self, Tensor]:
        """The objective and a starting point, from one weighted regression."""
        y, effects, dtype = model.outcome, model.effects, model.columns.dtype
        batch = torch.broadcast_shapes(
            model.batch_shape, () if weights is None else weights.shape[:-1]
        )
        target = family.starting_index(y, model.average(y.abs()).clamp_min(torch.finfo(dtype).tiny))
        information = family.information(target)
        information = information if weights is None else information * weights
        columns = empty((*batch, *model.columns.shape[-2:]), dtype, y.device)
        columns.copy_(model.columns)
        columns[..., -1, :] = target if near is None else near.index
        if model.offset is not None:
            columns[..., -1, :] -= model.offset
        within = Absorber(effects, information, dtype).residualize(columns, overwrite=True)
        triangle = root(columns, information)
        basis = orthonormalize(triangle[..., :-1], within.noise[..., :-1])
        coef = matvec(basis.pseudo_inverse, triangle[..., -1])

        x, squares = columns[..., :-1, :], triangle[..., :-1].square().sum(-2)
        transform, slopes = torch.diag_embed(basis.kept.double()), coef
        if bool(((diagonal(basis.inverse_gram) * squares > _MAX_INFLATION) | ~basis.kept).any()):
            transform, slopes = basis.inverse, matvec(basis.q.mT, triangle[..., -1])
            squares = basis.kept.double()
            for block in effects.blocks:
                x[..., block.rows] = transform.mT @ x[..., block.rows].double()

        scale = information.sum(-1, dtype=torch.float64).expand(batch)
        if type(family) is Gaussian:
            scale = model.total(y.square()).expand(batch)
        unit_totals = None
        if effects and isinstance(family, Poisson):
            unit_totals = effects.units.sum(y if weights is None else y * weights).to(dtype)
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
            unit_totals=unit_totals,
        )
        return objective, torch.cat([slopes, within.coef[..., -1, :]], -1)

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
        x, effects = self.x, self.model.effects
        score, curvature = empty((2, *theta.shape[:-1], x.shape[-1]), x.dtype, x.device)
        value = torch.zeros_like(self.scale)
        for block in effects.blocks:
            index = self._block_index(block, theta)
            if self.unit_totals is not None:
                index = block.apply(torch.add, index, self._conditioning(block, index))
            terms = self.family.derivatives(self.model.outcome[..., block.rows], index)
            if not self.family.is_concave:
                floor = _MIN_CURVATURE_SHARE * self.family.information(index)
                terms = (terms[0], terms[1], torch.maximum(terms[2], floor))
            loglik, score[..., block.rows], curvature[..., block.rows] = (
                term if self.weights is None else term * self.weights[..., block.rows]
                for term in terms
            )
            value -= loglik.sum(-1, dtype=torch.float64)
        step, decrement = Absorber(effects, curvature, x.dtype).newton_step(
            x,
            score,
            damping=self.damping,
            noise=self.scale * (64 * torch.finfo(x.dtype).eps) ** 2,
            unit_limit=None if type(self.family) is Gaussian else _UNIT_STEP_LIMIT,
        )
        return Local(value, step, decrement)

    def conditioned(self, theta: Tensor) -> Tensor:
        """`theta` with the unit effects that the conditional Poisson likelihood implies."""
        if self.unit_totals is None:
            return theta
        theta = theta.clone()
        units = theta[..., self.x.shape[-2] :]
        for block in self.model.effects.blocks:
            units[..., block.segments] += self._conditioning(block, self._block_index(block, theta))
        return theta

    def index(self, theta: Tensor) -> Tensor:
        index = linear_index(self.x, self.model.effects, theta)
        return index if self.model.offset is None else index.add_(self.model.offset)

    def coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The model's own slopes and effects."""
        k = self.x.shape[-2]
        coef = matvec(self.transform, theta[..., :k])
        return coef, theta[..., k:] - combine(coef, self.removed)

    def _block_index(self, block: Block, theta: Tensor) -> Tensor:
        k = self.x.shape[-2]
        index = combine(theta[..., :k], self.x[..., block.rows])
        index = self.model.effects.add(block, index, theta[..., k:])
        if self.model.offset is not None:
            index = index + self.model.offset[..., block.rows]
        # A row without weight is free to overflow, and 0 * inf would spoil every sum.
        return index if self.weights is None else index * (self.weights[..., block.rows] > 0)

    def _conditioning(self, block: Block, index: Tensor) -> Tensor:
        """The shift that makes each unit's fitted total equal its observed total."""
        assert self.unit_totals is not None
        mean = index.exp() if self.weights is None else index.exp() * self.weights[..., block.rows]
        totals = self.unit_totals[..., block.segments]
        return torch.where(totals > 0, (totals * reciprocal(block.sum(mean))).log(), 0)

    def _movement(self, step: Tensor) -> Tensor:
        change = linear_index(self.x, self.model.effects, step).abs_()
        return (change if self.weights is None else change * (self.weights > 0)).amax(-1)
