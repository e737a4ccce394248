"""A sparse matrix and an aggregation preconditioner for poorly connected effects.

SciPy sets both up on the host; applying them stays on the device. The members of a batch are
disjoint copies of one graph.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchest.engine.absorb.units import UnitMeans
from torchest_kernels import csr, gather, segment_sum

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


def build_multilevel(units: UnitMeans, mass: Tensor) -> Multilevel | None:
    """None if the matrix would outgrow the data."""
    matrix = _schur_complement(units)
    if matrix is None:
        return None
    device = mass.device
    on_device = csr(matrix, device)
    sizes = [factor.size for factor in units.effects.rest]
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


def _schur_complement(units: UnitMeans) -> sparse.csr_array | None:
    """D'WD - C' diag(1 / unit mass) C, where C holds each unit's weight on each level."""
    effects = units.effects
    inverse_mass = units.inverse_mass.flatten().double().cpu().numpy()
    weights = units.row_weights().flatten().cpu().numpy()
    members = len(inverse_mass) // effects.n_units
    size, width = members * effects.n_rest, len(effects.rest)
    budget = 4 * len(weights) + 1_000_000
    index = np.int32 if budget * width < 2**31 else np.int64
    codes = [f.codes + start for start, f in zip(effects.rest_offsets, effects.rest)]
    levels = torch.stack(codes, -1).cpu().numpy().astype(index)
    levels = (levels + effects.n_rest * np.arange(members, dtype=index)[:, None, None]).ravel()
    lengths = np.tile(effects.units.counts().cpu().numpy(), members)
    starts = np.concatenate([[0], np.cumsum(lengths)])

    # Units are taken in runs whose products cannot outgrow the budget by much.
    work = np.minimum(lengths * width, effects.n_rest).astype(float) ** 2
    cuts = np.searchsorted(np.cumsum(work), np.arange(0, work.sum(), 2 * budget))
    total = sparse.csr_array((size, size))
    for first, last in pairwise(np.union1d(cuts, [0, len(lengths)])):
        rows = slice(starts[first], starts[last])
        columns = levels[rows.start * width : rows.stop * width]
        values = np.repeat(weights[rows], width)
        by_row = np.arange(0, len(columns) + 1, width, dtype=index)
        shape = (rows.stop - rows.start, size)
        dummies = sparse.csr_array((np.ones(len(columns)), columns, by_row), shape)
        total += dummies.T.tocsr() @ sparse.csr_array((values, columns, by_row), shape)
        by_unit = by_row[starts[first : last + 1] - rows.start]
        cells = sparse.csr_array((values, columns.copy(), by_unit), (last - first, size))
        cells.sum_duplicates()
        touched = np.diff(cells.indptr)
        if int(touched.max()) ** 2 > budget:
            return None
        cells.data *= np.repeat(np.sqrt(inverse_mass[first:last]), touched)
        total -= cells.T.tocsr() @ cells
        if total.nnz > budget:
            return None
    return total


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
