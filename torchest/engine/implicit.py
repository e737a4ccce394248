"""Derivatives of a solution, by the implicit function theorem.

A solver finds the solution off the tape. Newton corrections are then taken there, on the tape.
They are zero, but as functions of the data they follow the solution: a correction with the exact
Jacobian doubles the order of contact, and one with a frozen Jacobian adds one to it. So the tape
holds a few evaluations however many steps the solver took, and three derivatives are exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchest.engine.derivatives import member_jacobian
from torchest.engine.linalg import diagonal, identity, matvec, reciprocal

_FROZEN_CORRECTIONS = 3


@dataclass(frozen=True)
class Tracked:
    """The parts of an `Estimate` that variances need, as differentiable functions of the data."""

    influence: Tensor
    information_inverse: Tensor | None = None
    pearson: Tensor | None = None
    overid: Mapping[str, Tensor] = field(default_factory=dict)


def carry(value: Tensor, tracked: Tensor) -> Tensor:
    """Exactly `value`, with the derivatives of `tracked`."""
    return value + (tracked - tracked.detach())


def corrected(solution: Tensor, newton_step: Callable[[Tensor], Tensor], times: int = 2) -> Tensor:
    """`solution` with the derivatives of the point where `newton_step` vanishes."""
    for _ in range(times):
        solution = carry(solution, newton_step(solution))
    return solution


def implicit_root(equations: Callable[[Tensor], Tensor], solution: Tensor, valid: Tensor) -> Tensor:
    """The `solution [..., p]` of p `equations`; constant for members that are not `valid [...]`."""
    with torch.no_grad():
        jacobian = member_jacobian(equations, solution)[1].detach().mT
    kept = valid[..., None].expand(solution.shape)
    inverse = tracked_inverse(jacobian, kept)
    return corrected(
        solution, lambda at: -matvec(inverse, equations(at).where(kept, 0)), _FROZEN_CORRECTIONS
    )


def tracked_inverse(matrix: Tensor, kept: Tensor) -> Tensor:
    """The inverse of the `kept` rows and columns, with zeros elsewhere; any transform follows."""
    both = kept[..., :, None] & kept[..., None, :]
    scale = reciprocal(diagonal(matrix.detach()).abs()).sqrt()
    outer = torch.where(both, scale[..., :, None] * scale[..., None, :], 0)
    scaled = torch.where(both, matrix * outer, identity(matrix.shape[-1], matrix))
    return torch.linalg.inv_ex(scaled).inverse * outer


def dual_columns(columns: Tensor, weights: Tensor, kept: Tensor) -> Tensor:
    """(X W X')^-1 X for the `kept [..., k]` of `columns [..., k, n]`, and zero for the others."""
    columns = torch.where(kept[..., None], columns, 0)
    # Any constant basis gives the same function. An orthonormal one keeps its digits.
    scaled = columns.detach() * weights.detach().abs().sqrt()[..., None, :]
    fill = torch.diag_embed((~kept).to(columns.dtype)).expand(*scaled.shape[:-1], -1)
    triangle = torch.linalg.qr(torch.cat([scaled, fill], -1).mT, mode="r").R
    basis = torch.linalg.inv_ex(triangle).inverse
    white = basis.mT @ columns
    return basis @ tracked_inverse((white * weights[..., None, :]) @ white.mT, kept) @ white
