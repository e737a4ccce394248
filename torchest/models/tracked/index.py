"""Least squares and generalised linear models, differentiated through their effects."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.derivatives import member_gradient
from torchest.engine.effects import Effects
from torchest.engine.implicit import Tracked, corrected, dual_columns
from torchest.engine.linalg import matvec
from torchest.engine.operators import remove_effects, solve_effects
from torchest.models.glm.families import Family
from torchest_kernels import combine


@dataclass(frozen=True, eq=False)
class IndexInputs:
    """Float64 of one batch shape, in the order of `effects`: `x [..., k, n]`, and `[..., n]`.

    Only the `kept [..., k]` regressors have coefficients.
    """

    y: Tensor
    x: Tensor
    weights: Tensor
    offset: Tensor
    effects: Effects
    kept: Tensor


def track_linear(
    data: IndexInputs, coef: Tensor, instruments: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Callable[[], Tracked]]:
    """The coefficients, and how to get the rest. `instruments` are columns, and which are kept."""
    weights, k = data.weights, coef.shape[-1]
    parts = [(data.y - data.offset)[..., None, :], data.x, *(instruments or ())[:1]]
    within = remove_effects(data.effects, weights, torch.cat(parts, -2))
    y, x, z = within[..., 0, :], within[..., 1 : k + 1, :], within[..., k + 1 :, :]
    fitted = x
    if instruments is not None:
        fitted = (x * weights[..., None, :]) @ dual_columns(z, weights, instruments[1]).mT @ z
    dual = dual_columns(fitted, weights, data.kept)
    # The equations are linear, so one correction is exact to every order.
    coef = corrected(coef, lambda at: matvec(dual, weights * (y - combine(at, x))), 1)

    def expansion() -> Tracked:
        residual = y - combine(coef, x)
        return _expansion(dual, weights, weights * residual, weights * residual.square())

    return coef, expansion


def track_glm(
    data: IndexInputs, coef: Tensor, index: Tensor, usable: Tensor, family: Family, hessian: str
) -> tuple[Tensor, Callable[[], Tracked]]:
    """As `track_linear`. The fitted `index [..., n]` stands for the effects, on `usable` rows."""
    weights, x, k = data.weights, data.x, coef.shape[-1]
    given = combine(coef, x) + data.offset

    def unpack(state: Tensor) -> Tensor:
        return torch.where(usable, state[..., k:] + (given - given.detach()), 0)

    def slope(at: Tensor) -> Tensor:
        return member_gradient(lambda point: family.loglik(data.y, point), at)

    def newton_step(state: Tensor) -> Tensor:
        at = unpack(state)
        score, curvature = weights * slope(at), -weights * member_gradient(slope, at)
        pulls = torch.cat([curvature[..., None, :] * x, score[..., None, :]], -2)
        absorbed = solve_effects(data.effects, curvature, pulls)
        within = x - absorbed[..., :k, :]
        step = matvec(dual_columns(within, curvature, data.kept), score)
        return torch.cat([step, absorbed[..., k, :] + combine(step, within)], -1)

    state = corrected(torch.cat([coef, index], -1), newton_step)

    def expansion() -> Tracked:
        at = unpack(state)
        residual, information = slope(at), family.information(at)
        curvature = weights * (
            information if hessian == "expected" else -member_gradient(slope, at)
        )
        dual = dual_columns(remove_effects(data.effects, curvature, x), curvature, data.kept)
        pearson = weights * residual.square() / information.where(information > 0, 1)
        return _expansion(dual, curvature, weights * residual, pearson)

    return state[..., :k], expansion


def _expansion(dual: Tensor, curvature: Tensor, score: Tensor, pearson: Tensor) -> Tracked:
    inverse = (dual * curvature[..., None, :]) @ dual.mT
    return Tracked(dual * score[..., None, :], inverse, pearson.sum(-1))
