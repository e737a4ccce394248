"""Scores that are made again for each block, and the variances and refits that follow from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.engine.dependence import Clustered, Dependence
from torchest.engine.groups import Groups
from torchest.engine.model import Estimate, Resampler
from torchest.engine.streamed.blocks import NOT_HELD, Block, Blocks, Members, NotHeld
from torchest.engine.streamed.partition import Partition
from torchest_kernels import gram, segment_add_


class BlockValues(NotHeld):
    """`[..., c, n]` values, of which `of(block, members)` makes one block's."""

    def __init__(
        self, blocks: Blocks, of: Callable[[Block, Members], Tensor], draws: int | None
    ) -> None:
        self.blocks, self.of, self.draws, self.dtype = blocks, of, draws, blocks.dtype

    def totals(self, groups: Partition) -> Tensor:
        """The sums by group, `[..., c, groups]`."""
        blocks, totals = self.blocks, None
        with blocks.ranks.guard():
            for block in blocks:
                for members in blocks.members(block, self.draws):
                    sums = groups.local(block).sum(self.of(block, members))
                    if totals is None:
                        batch = () if self.draws is None else (self.draws,)
                        totals = sums.new_zeros((*batch, sums.shape[-2], groups.size))
                    segment_add_(totals[members], sums, groups.numbers(block))
        assert totals is not None
        return blocks.ranks.sum([totals])[0]

    def square(self, groups: Partition | None, bread: Tensor | None = None) -> Tensor:
        """The sum of outer products of `bread` times each group's total, or each observation's.

        The parts of a group that is in several blocks are added up before they are multiplied.
        """

        def term(block: Block, members: Members) -> list[Tensor]:
            values = self.of(block, members)
            if groups is not None:
                values = groups.local(block).sum(values)
            elif self.blocks.is_frequency and block.weights is not None:
                values = values * block.weights.rsqrt()
            values = values if bread is None else bread[members] @ values.double()
            if groups is None or groups.is_whole:
                return [gram(values, values)]
            numbers, shared = groups.numbers(block), groups.numbering.shared.to(values.device)
            slots = torch.searchsorted(shared, numbers).clamp_max(len(shared) - 1)
            parts = values * (shared[slots] == numbers)
            table = segment_add_(values.new_zeros((*values.shape[:-1], len(shared))), parts, slots)
            whole = values - parts
            return [gram(whole, whole), table]

        total, *tables = self.blocks.sum(term, self.draws)
        return sum((gram(table, table) for table in tables), total)


class BlockScores:
    """For an `Estimate` whose `score_columns` are `BlockValues`, with the weights in them."""

    score_columns: Any
    bread: Tensor

    def scores(self, rows: slice = slice(None)) -> Tensor:
        return self.score_columns

    def cluster_influence(self, clusters: Groups) -> Tensor:
        return self.bread @ self.score_columns.totals(clusters)


@dataclass(frozen=True, eq=False)
class AcrossBlocks(Dependence):
    """Clustering in any of the `ways`, or independence if there are none, for `BlockValues`."""

    ways: tuple[Groups, ...] = ()

    def smooth(self, values: Tensor) -> Tensor:
        return NOT_HELD

    def cross(self, left: Any, right: Any) -> Tensor:
        return self._square(left if left is right else NOT_HELD, None)

    def sandwich(self, estimate: Estimate) -> Tensor:
        return self._square(estimate.score_columns, estimate.bread)

    def _square(self, values: Any, bread: Tensor | None) -> Tensor:
        terms = Clustered(self.ways).terms() if self.ways else [(1, None)]
        return torch.stack([sign * values.square(cells, bread) for sign, cells in terms]).sum(0)


class BlockResampler(Resampler):
    """Each pass serves a whole chunk of draws, so only their weights and sums limit its size."""

    def __init__(self, model: Any, estimate: Estimate, clusters: Groups, sums: int) -> None:
        super().__init__(model, estimate, clusters)
        self._sums = sums

    @property
    def values_per_draw(self) -> int:
        return self.clusters.size // 2 + self._sums
