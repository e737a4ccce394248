"""Symmetric operators on the rows, as autograd functions whose backward is the same operator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchest.engine.absorb import dense
from torchest.engine.absorb.iterative import IterativeSystem
from torchest.engine.dependence import Dependence, Independent
from torchest.engine.effects import Effects
from torchest.engine.linalg import reciprocal
from torchest.engine.status import Status
from torchest.engine.transforms import mapped_first
from torchest.errors import ConvergenceError

# Asked of conjugate gradients, relative to the values before they cancel within a level.
_TOLERANCE = 1e-11


def symmetric(operator: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """A constant symmetric linear `operator` on float64 `values [..., n]`."""
    return _Symmetric.apply(operator, values)


def covariance_of_totals(values: Tensor, dependence: Dependence) -> Tensor:
    """`dependence.cross(values, values)` for float64 `values [..., m, n]`, differentiably."""
    if isinstance(dependence, Independent):
        return values @ dependence.smooth(values).mT
    return values @ symmetric(dependence.smooth, values).mT


def solve_effects(effects: Effects, weights: Tensor, values: Tensor) -> Tensor:
    """D (D'WD)^+ D' on `values [..., c, n]`, for the effects' dummies D and `weights [..., n]`.

    Differentiable in both, to any order. They are float64, with the same batch shape.
    """
    if not effects:
        return torch.zeros_like(values)
    return _EffectsSolve.apply(effects, weights[..., None, :], values)


def remove_effects(effects: Effects, weights: Tensor, columns: Tensor) -> Tensor:
    """The residuals of `columns [..., c, n]` on the effects; see `solve_effects`."""
    if not effects:
        return columns
    return columns - solve_effects(effects, weights, weights[..., None, :] * columns)


class _Symmetric(torch.autograd.Function):
    @staticmethod
    def forward(operator: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return operator(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.operator = inputs[0]

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> Any:
        return None, symmetric(ctx.operator, pull)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> Tensor:
        return symmetric(ctx.operator, tangent)

    @staticmethod
    def vmap(info: Any, dims: Any, operator: Callable[[Tensor], Tensor], values: Tensor) -> Any:
        return symmetric(operator, mapped_first(values, dims[1])), 0


class _EffectsSolve(torch.autograd.Function):
    """K(W) v, whose differential is K (dv - dW K v). `weights` is `[..., 1, n]`."""

    @staticmethod
    def forward(effects: Effects, weights: Tensor, values: Tensor) -> Tensor:
        return _solve(effects, weights, values)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.effects = inputs[0]
        ctx.save_for_backward(inputs[1], output)
        ctx.save_for_forward(inputs[1], output)

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> Any:
        weights, output = ctx.saved_tensors
        solved = _EffectsSolve.apply(ctx.effects, weights, pull)
        by_weight = -(solved * output).sum(-2, keepdim=True) if ctx.needs_input_grad[1] else None
        return None, by_weight, solved

    @staticmethod
    def jvp(ctx: Any, _: None, d_weights: Tensor, d_values: Tensor) -> Tensor:
        weights, output = ctx.saved_tensors
        return _EffectsSolve.apply(ctx.effects, weights, d_values - d_weights * output)

    @staticmethod
    def vmap(info: Any, dims: Any, effects: Effects, weights: Tensor, values: Tensor) -> Any:
        values = mapped_first(values, dims[2])
        if dims[1] is not None:
            values = values.expand(info.batch_size, *values.shape[1:])
            return _EffectsSolve.apply(effects, weights.movedim(dims[1], 0), values), 0
        # Under the same weights, the mapped values are just more columns.
        solved = _EffectsSolve.apply(effects, weights, values.movedim(0, -3).flatten(-3, -2))
        return solved.unflatten(-2, (info.batch_size, -1)).movedim(-3, 0), 0


def _solve(effects: Effects, weights: Tensor, values: Tensor) -> Tensor:
    """The leading effect is eliminated exactly, as the `Absorber` does it.

    That takes values divided by their weights, which here may be zero or negative.
    """
    units = effects.units
    inverse_mass = reciprocal(units.sum(weights))

    def by_unit(rows: Tensor) -> Tensor:
        return units.spread(units.sum(rows) * inverse_mass)

    fitted = by_unit(values)
    if not effects.n_rest:
        return fitted
    kind = dense.DenseSystem if dense.is_affordable(effects) else IterativeSystem
    system = kind(effects, weights[..., 0, :], torch.float64)
    size = effects.rest_mass(values.abs() + (weights * fitted).abs())
    floor = ((_TOLERANCE * size).square() * reciprocal(effects.rest_mass(weights))).sum(-1)
    coef, solved = system.solve(effects.rest_mass(values - weights * fitted), floor)
    # A derivative that is already NaN stays so, and is no failure of the solver.
    if not bool((solved | ~floor.isfinite().all(-1)).all()):
        raise ConvergenceError(f"A derivative failed: {Status.NOT_ABSORBED.explanation}.")
    parts = zip(effects.rest, coef.split([factor.size for factor in effects.rest], -1))
    rest = torch.stack([factor.spread(part) for factor, part in parts]).sum(0)
    return fitted + rest - by_unit(weights * rest)
