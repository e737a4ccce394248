"""The order and rank conditions of a complete system, from its restrictions alone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.linalg import identity
from torchest.errors import InputError
from torchest.models.systems.structure import Structure


@dataclass(frozen=True)
class Conditions:
    """By equation: its own `restrictions` J and the `rank` of R B, each of which needs G - 1.

    `identified` also counts restrictions across equations and on covariances.
    """

    restrictions: list[int]
    rank: list[int]
    identified: list[bool]


def conditions(
    structure: Structure, endogenous: list[int], uncorrelated: tuple[tuple[int, int], ...] = ()
) -> Conditions:
    """Whether a combination of equations could pass for each one, at generic coefficients.

    With the system written (y, z) B = u, equation g is identified if every B (I + E) that obeys
    the restrictions has E[:, g] = 0. `endogenous` lists the G columns that are y.
    """
    subspace, size = structure.subspace, len(structure)
    theta = _generic(len(subspace.free), subspace.basis)
    b = structure.residual_recipes(subspace.coef(theta)).T
    if _rank(b[endogenous]) < size:
        raise InputError("The equations cannot be solved for the endogenous variables.")
    unit, columns = identity(size, b), identity(len(b), b)
    # The changes in B, equation by equation, that the free coefficients can make.
    placed = structure.membership[:, None, :] * columns[:, structure.coef_column]
    allowed = placed @ subspace.basis
    own = [_complement(allowed[g]) @ b for g in range(size)]

    sigma = _generic(size * size, b).reshape(size, size)
    sigma = sigma + sigma.T + 4 * size * unit
    for g, h in uncorrelated:
        sigma[g, h] = sigma[h, g] = 0
    rows = [_complement(allowed.flatten(0, 1)) @ torch.kron(unit, b.contiguous())]
    rows += [
        (torch.kron(unit[g], sigma[h]) + torch.kron(unit[h], sigma[g]))[None]
        for g, h in uncorrelated
    ]
    disguises = _complement(torch.cat(rows).T).unflatten(-1, (size, size))
    # One of each equation's conditions only normalises it.
    return Conditions(
        [len(matrix) - 1 for matrix in own],
        [_rank(matrix) - 1 for matrix in own],
        (disguises.square().sum((0, 2)) < 1e-14).tolist(),
    )


def reduced_form(
    structure: Structure, endogenous: list[int], exogenous: list[int], coef: Tensor
) -> Tensor:
    """The coefficients `[..., G * k]` of each `endogenous` column on the `exogenous` ones."""
    b = structure.residual_recipes(coef)
    return -(torch.linalg.inv_ex(b[..., endogenous]).inverse @ b[..., exogenous]).flatten(-2)


def _generic(count: int, like: Tensor) -> Tensor:
    """Values between 0.5 and 1.5 that satisfy no simple equation."""
    steps = torch.arange(1, count + 1, dtype=like.dtype, device=like.device)
    return 0.5 + (1000 * steps.square().sin()).remainder(1)


def _rank(matrix: Tensor) -> int:
    return int(torch.linalg.matrix_rank(matrix, atol=1e-10))


def _complement(matrix: Tensor) -> Tensor:
    """Orthonormal rows that are orthogonal to the columns of `matrix`."""
    return torch.linalg.svd(matrix).U[:, _rank(matrix) :].T
