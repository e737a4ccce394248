"""Sums by variance cluster of residuals that have been multiplied by bootstrap weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.absorb import Absorber
from torchest.engine.absorb.dense import DenseSystem
from torchest.engine.effects import Effects
from torchest.engine.groups import Groups
from torchest.engine.linalg import diagonal, identity, reciprocal, weigh, whitening_rows
from torchest.engine.model import WORKING_VALUES
from torchest_kernels import gather, segment_sum

_MAX_LEVELS = 1_000


@dataclass(frozen=True, eq=False)
class Structure:
    """Draws weigh `clusters`; the variance is a sum over `terms`, each a factor and its cells."""

    clusters: Groups
    terms: list[tuple[float, Groups]]
    effects: Effects
    weights: Tensor | None

    def sums(self, left: Tensor, right: Tensor, groups: Groups) -> Tensor:
        """Weighted products of `left [a, n]` and `right [b, n]` by group, `[a, b, groups]`."""
        factors = weigh(right, self.weights, slice(None))
        return segment_sum(left, groups.codes, groups.size, factors).transpose(0, 1)

    def variance(self, scores: list[Tensor], others: list[Tensor] | None = None) -> Tensor:
        """From each term's `scores [draws, q, cells]`, `[draws, q, q]`."""
        parts = (
            factor * (left[:, :, None] * right[:, None]).sum(-1)
            for (factor, _), left, right in zip(self.terms, scores, others or scores)
        )
        return sum(parts, next(parts))


class CellSums:
    """For weights v, the sum in each cell of `left [a, n]` times M(`right [b, n]` times v).

    M removes the effects, to which both sides are orthogonal. It does nothing for effects nested
    in the clusters, and is a product of two thin tables for small ones. Otherwise the rows are
    visited once for each cluster or, if such a table would be too large, for each draw.
    """

    def __init__(self, structure: Structure, left: Tensor, right: Tensor) -> None:
        self._structure, self._left, self._right = structure, left, right
        self._pairs = len(left) * len(right)
        self._cells = sum(cells.size for _, cells in structure.terms)
        self._tables: list[Tensor] | None = None
        self._basis = _effects_basis(structure, self._pairs)
        clusters = structure.clusters
        if self._basis is None:
            self._absorber = Absorber(structure.effects, structure.weights, right.dtype)
            if clusters.size * self._pairs * self._cells <= WORKING_VALUES:
                unit = identity(clusters.size, right).split(self.chunk_size)
                self._tables = [torch.cat(parts) for parts in zip(*map(self._from_rows, unit))]
            return
        self._pieces = []
        for _, cells in structure.terms:
            pieces = cells if cells.is_nested_in(clusters) else cells.crossed(clusters)
            cluster = None if pieces is clusters else pieces.pick(clusters.codes)
            owner = None if pieces is cells else Groups(pieces.pick(cells.codes), cells.size)
            self._pieces.append((structure.sums(left, right, pieces), cluster, owner))
        self._right_loadings = self._loadings(right, clusters)
        self._left_loadings = [self._loadings(left, cells) for _, cells in structure.terms]

    @property
    def chunk_size(self) -> int:
        per_draw = self._pairs * (self._cells + self._structure.clusters.size)
        if self._basis is None and self._tables is None:
            per_draw += 2 * self._right.numel() + self._left.shape[-1]
        elif self._basis is not None:
            per_draw += sum(sums.numel() for sums, _, _ in self._pieces)
        # On a CPU a chunk should stay in the cache.
        return max(1, (WORKING_VALUES // 16 if self._left.is_cpu else WORKING_VALUES) // per_draw)

    def __call__(self, v: Tensor) -> list[Tensor]:
        """For `v [draws, clusters]`, each term's `[draws, a, b, cells]`."""
        if self._tables is not None:
            return [(v @ table.flatten(1)).unflatten(1, table.shape[1:]) for table in self._tables]
        if self._basis is None:
            return self._from_rows(v)
        results = []
        for (sums, cluster, owner), left in zip(self._pieces, self._left_loadings):
            total = sums * (v if cluster is None else gather(v, cluster))[:, None, None]
            total = total if owner is None else owner.sum(total)
            if left is not None and self._right_loadings is not None:
                projected = torch.einsum("dh,brh->dbr", v, self._right_loadings)
                total -= torch.einsum("dbr,arc->dabc", projected, left)
            results.append(total)
        return results

    def _from_rows(self, v: Tensor) -> list[Tensor]:
        structure = self._structure
        columns = (self._right * structure.clusters.spread(v)[:, None]).flatten(0, 1)
        residuals = self._absorber.residual_columns(columns)
        return [
            structure.sums(self._left, residuals, cells).unflatten(1, (len(v), -1)).movedim(1, 0)
            for _, cells in structure.terms
        ]

    def _loadings(self, columns: Tensor, groups: Groups) -> Tensor | None:
        """Each group's part of each column on the orthonormal effects, `[c, rank, groups]`."""
        assert self._basis is not None
        factors, root = self._basis
        if not factors:
            return None
        weighted = weigh(columns, self._structure.weights, slice(None))
        tables = [_cross_tabulate(weighted, factor, groups) for factor in factors]
        return root @ torch.cat(tables, -2)


def _effects_basis(structure: Structure, width: int) -> tuple[tuple[Groups, ...], Tensor] | None:
    """The factors that matter, and combinations of their levels that are orthonormal."""
    effects, clusters, weights = structure.effects, structure.clusters, structure.weights
    partitions = [clusters, *(cells for _, cells in structure.terms)]
    if all(factor.is_nested_in(clusters) for factor in effects.factors):
        return (), clusters.codes.new_empty(0)
    nested = all(effects.units.is_nested_in(groups) for groups in partitions)
    levels = effects.n_rest + (0 if nested else effects.n_units)
    if (
        levels > _MAX_LEVELS
        or levels * width * sum(g.size for g in partitions) > 4 * WORKING_VALUES
    ):
        return None
    if nested:
        return effects.rest, DenseSystem(effects, weights, torch.float64).inverse_root()
    mass = torch.ones_like(clusters.codes, dtype=torch.float64) if weights is None else weights
    blocks = [[_cross_tabulate(mass, a, b) for b in effects.factors] for a in effects.factors]
    normal = torch.cat([torch.cat(row, -1) for row in blocks])
    scale = reciprocal(diagonal(normal)).sqrt()
    return effects.factors, whitening_rows(normal * scale * scale[:, None]) * scale


def _cross_tabulate(values: Tensor, rows: Groups, columns: Groups) -> Tensor:
    sums = segment_sum(values, rows.codes * columns.size + columns.codes, rows.size * columns.size)
    return sums.unflatten(-1, (rows.size, columns.size))
