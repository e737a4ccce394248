"""A sparse matrix and an aggregation preconditioner for poorly connected effects.

SciPy sets both up on the host; applying them stays on the device. The members of a batch are
disjoint copies of one graph.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchest.engine.effects import Effects
from torchest_kernels import csr, gather, schur_complement, segment_sum

_COARSEST = 300
_LEVELS_PER_AGGREGATE = 5
_MIN_SHRINK = 0.8
_NULL = 1e-12


@dataclass(frozen=True)
class _Level:
    inverse_diagonal: Tensor
    aggregate: Tensor
    n_aggregates: int


@dataclass(frozen=True)
class Multilevel:
    """Both methods map `[..., c, L]` to the same shape."""

    matrix: Tensor
    levels: tuple[_Level, ...]
    coarsest_inverse: Tensor

    def product(self, coef: Tensor) -> Tensor:
        return _unstack((self.matrix @ _stack(coef).T.contiguous()).T, coef)

    def precondition(self, residual: Tensor) -> Tensor:
        """The sum of diagonal corrections on each level and an exact one on the coarsest."""
        stack = [_stack(residual)]
        for level in self.levels:
            stack.append(segment_sum(stack[-1], level.aggregate, level.n_aggregates))
        inverse = self.coarsest_inverse
        total = stack.pop() @ inverse if inverse.ndim == 2 else stack.pop() * inverse
        for level in reversed(self.levels):
            total = gather(total, level.aggregate) + stack.pop() * level.inverse_diagonal
        return _unstack(total, residual)


def build_multilevel(effects: Effects, weights: Tensor | None, mass: Tensor) -> Multilevel | None:
    """None if the matrix would outgrow the data."""
    weights = mass.new_ones(effects.layout.n) if weights is None else weights
    matrix = schur_complement(effects.layout, weights)
    if matrix is None:
        return None
    device = mass.device
    on_device = csr(matrix, device)
    sizes = [factor.size for factor in effects.rest]
    factor = np.resize(np.repeat(np.arange(len(sizes)), sizes), mass.numel())
    weight = mass.flatten().cpu().numpy()
    random = np.random.default_rng(0)
    levels = []
    while len(weight) > _COARSEST:
        aggregate = _aggregate(matrix, factor, weight, random)
        size = int(aggregate.max()) + 1
        if size > _MIN_SHRINK * len(weight):
            break
        inverse = torch.as_tensor(_inverse_diagonal(matrix, weight), device=device)
        levels.append(_Level(inverse, torch.as_tensor(aggregate, device=device), size))
        join = sparse.csr_array((np.ones(len(weight)), aggregate, np.arange(len(weight) + 1)))
        matrix = sparse.csr_array(join.T @ (matrix @ join))
        factor = factor[np.unique(aggregate, return_index=True)[1]]
        weight = np.bincount(aggregate, weight)
    if len(weight) > _COARSEST:
        coarsest = torch.as_tensor(_inverse_diagonal(matrix, weight), device=device)
    else:
        scale = 1 / np.sqrt(np.where(weight > 0, weight, np.inf))
        outer = torch.as_tensor(np.outer(scale, scale), device=device)
        scaled = torch.as_tensor(matrix.toarray(), device=device) * outer
        coarsest = torch.linalg.pinv(scaled, atol=_NULL, hermitian=True) * outer
    return Multilevel(on_device, tuple(levels), coarsest)


def _inverse_diagonal(matrix: sparse.csr_array, weight: np.ndarray) -> np.ndarray:
    """Zero for a level that the leading effect explains entirely."""
    values = matrix.diagonal()
    return 1 / np.where(values > _NULL * weight, values, np.inf)


def _aggregate(
    matrix: sparse.csr_array, factor: np.ndarray, weight: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Join each level to the seed of its own factor that it is tied to most strongly."""
    size = len(factor)
    entries = matrix.tocoo()
    ties = (entries.data < 0) & (factor[entries.row] == factor[entries.col])
    row, column, strength = entries.row[ties], entries.col[ties], -entries.data[ties]
    seed = np.where(random.random(size) * _LEVELS_PER_AGGREGATE < 1, np.arange(size), -1)
    for _ in range(3):
        open_ties = np.flatnonzero((seed[row] < 0) & (seed[column] >= 0))
        strongest = np.zeros(size)
        np.maximum.at(strongest, row[open_ties], strength[open_ties])
        chosen = open_ties[strength[open_ties] == strongest[row[open_ties]]]
        seed[row[chosen]] = seed[column[chosen]]
    seed = np.where(seed < 0, np.arange(size), seed)
    # Levels with no equation of their own share one aggregate, so that they do not stay behind.
    seed[_inverse_diagonal(matrix, weight) == 0] = -1
    return np.unique(seed, return_inverse=True)[1]


def _stack(values: Tensor) -> Tensor:
    """`[..., c, L]` to `[c, members * L]`."""
    return values.movedim(-2, 0).flatten(1)


def _unstack(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(like.movedim(-2, 0).shape).movedim(0, -2)
