"""A sparse matrix and a smoothed-aggregation preconditioner for poorly connected effects.

SciPy sets both up on the host; applying them stays on the device. The members of a batch are
disjoint copies of one graph.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchest.engine.effects import Effects
from torchest_kernels import csr, schur_complement

_COARSEST = 300
_LEVELS_PER_AGGREGATE = 8
_MIN_SHRINK = 0.8
_MAX_FILL = 64
_NULL = 1e-12


@dataclass(frozen=True)
class _Level:
    """`relax [size, 1]` is the inverse of a diagonal that bounds `matrix`."""

    matrix: Tensor
    relax: Tensor
    restrict: Tensor
    prolong: Tensor


@dataclass(frozen=True)
class Multilevel:
    """Both methods map `[..., c, L]` to the same shape."""

    matrix: Tensor
    levels: tuple[_Level, ...]
    coarsest_inverse: Tensor

    def product(self, coef: Tensor) -> Tensor:
        return _unstack(self.matrix @ _stack(coef), coef)

    def precondition(self, residual: Tensor) -> Tensor:
        return _unstack(self._cycle(_stack(residual), 0), residual)

    def _cycle(self, residual: Tensor, depth: int) -> Tensor:
        """Relax, correct from the coarser levels, and relax again."""
        if depth == len(self.levels):
            inverse = self.coarsest_inverse
            return inverse @ residual if inverse.shape[1] > 1 else inverse * residual
        level = self.levels[depth]
        solution = level.relax * residual
        coarse = self._cycle(level.restrict @ (residual - level.matrix @ solution), depth + 1)
        solution += level.prolong @ coarse
        return solution + level.relax * (residual - level.matrix @ solution)


def build_multilevel(effects: Effects, weights: Tensor | None, mass: Tensor) -> Multilevel | None:
    """None if the matrix would outgrow the data."""
    weights = mass.new_ones(effects.layout.n) if weights is None else weights
    matrix = schur_complement(effects.layout, weights)
    if matrix is None:
        return None
    device = mass.device
    finest = on_device = csr(matrix, device)
    sizes = [factor.size for factor in effects.rest]
    factor = np.resize(np.repeat(np.arange(len(sizes)), sizes), mass.numel())
    weight = mass.flatten().cpu().numpy()
    random = np.random.default_rng(0)
    levels: list[_Level] = []
    while True:
        alive = matrix.diagonal() > _NULL * weight
        relax = torch.as_tensor(alive / np.where(alive, abs(matrix).sum(1), 1), device=device)[
            :, None
        ]
        if len(weight) <= _COARSEST:
            scale = 1 / np.sqrt(np.where(weight > 0, weight, np.inf))
            outer = torch.as_tensor(np.outer(scale, scale), device=device)
            scaled = torch.as_tensor(matrix.toarray(), device=device) * outer
            inverse = torch.linalg.pinv(scaled, atol=_NULL, hermitian=True) * outer
            return Multilevel(finest, tuple(levels), inverse)
        entries = matrix.tocoo()
        own = factor[entries.row] == factor[entries.col]
        ties = sparse.coo_array(
            (entries.data[own], (entries.row[own], entries.col[own])), matrix.shape
        )
        aggregate = _aggregate(ties, alive, random)
        if aggregate.max() > _MIN_SHRINK * len(weight):
            return Multilevel(finest, tuple(levels), relax)
        prolong = _interpolation(ties.tocsr(), alive, aggregate)
        restrict = prolong.T.tocsr()
        levels.append(_Level(on_device, relax, csr(restrict, device), csr(prolong, device)))
        matrix = restrict @ (matrix @ prolong)
        on_device = csr(matrix, device)
        factor = factor[np.unique(aggregate, return_index=True)[1]]
        weight = np.bincount(aggregate, weight)


def _interpolation(
    ties: sparse.csr_array, alive: np.ndarray, aggregate: np.ndarray
) -> sparse.csr_array:
    """Aggregates' indicators, smoothed by a Jacobi step unless that would fill the matrix."""
    join = sparse.csr_array((alive.astype(float), aggregate, np.arange(len(alive) + 1)))
    step = sparse.diags_array(4 / 3 * alive / np.where(alive, abs(ties).sum(1), 1))
    smoothed = join - step @ (ties @ join)
    return (
        smoothed if np.square(np.diff(smoothed.indptr), dtype=float).mean() <= _MAX_FILL else join
    )


def _aggregate(
    ties: sparse.coo_array, alive: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Join each level to the seed that it is tied to most strongly."""
    size, pulls = len(alive), ties.data < 0
    row, column, strength = ties.row[pulls], ties.col[pulls], -ties.data[pulls]
    seed = np.where(random.random(size) * _LEVELS_PER_AGGREGATE < 1, np.arange(size), -1)
    for _ in range(3):
        open_ties = np.flatnonzero((seed[row] < 0) & (seed[column] >= 0))
        strongest = np.zeros(size)
        np.maximum.at(strongest, row[open_ties], strength[open_ties])
        chosen = open_ties[strength[open_ties] == strongest[row[open_ties]]]
        seed[row[chosen]] = seed[column[chosen]]
    seed = np.where(seed < 0, np.arange(size), seed)
    # Levels with no equation of their own share one aggregate, so that they do not stay behind.
    seed[~alive] = -1
    return np.unique(seed, return_inverse=True)[1]


def _stack(values: Tensor) -> Tensor:
    """`[..., c, L]` to `[members * L, c]`."""
    return values.mT.flatten(0, -2).contiguous()


def _unstack(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(like.mT.shape).mT
