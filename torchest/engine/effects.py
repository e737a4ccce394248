"""The row layout that fixed effects impose: sorted by the largest, in dense blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest_kernels import Block, gather, row_blocks, segment_add_, segment_blocks


@dataclass(frozen=True, eq=False)
class Effects:
    """Any number of effects over rows that `arrange` has put in order.

    The effect with most levels leads. Its levels, the *units*, are contiguous, and each block
    holds whole units. A vector of effect coefficients lists the units, then the `rest` in order.
    """

    factors: tuple[Groups, ...]
    lead: int
    blocks: tuple[Block, ...]

    @classmethod
    def none(cls, n: int, device: torch.device) -> Self:
        return cls((), 0, tuple(Block(rows, slice(0, 0), None) for rows in row_blocks(n, device)))

    @classmethod
    def arrange(cls, factors: Sequence[Groups]) -> tuple[Self, Tensor | None]:
        """The layout, and the order to put the rows in (None if they are in it already).

        The leading factor is renumbered by the length of its units.
        """
        lead = max(range(len(factors)), key=lambda j: factors[j].size)
        codes = factors[lead].codes
        lengths = factors[lead].counts()
        if not _ascending(lengths):
            lengths, by_length = lengths.sort(stable=True)
            rank = torch.empty_like(by_length)
            rank[by_length] = torch.arange(len(rank), device=rank.device)
            codes = gather(rank, codes)
        order = None
        if not _ascending(codes):
            # Half-width keys halve the passes of the radix sort.
            keys, order = (codes.int() if len(lengths) < 2**31 else codes).sort(stable=True)
            codes = keys.long()
        arranged = [
            factor if order is None or j == lead else Groups(factor.codes[order], factor.size)
            for j, factor in enumerate(factors)
        ]
        arranged[lead] = Groups(codes, len(lengths))
        return cls(tuple(arranged), lead, segment_blocks(lengths, codes)), order

    def __bool__(self) -> bool:
        return bool(self.factors)

    @property
    def units(self) -> Groups:
        return self.factors[self.lead]

    @property
    def rest(self) -> tuple[Groups, ...]:
        return self.factors[: self.lead] + self.factors[self.lead + 1 :]

    @property
    def n_units(self) -> int:
        return self.units.size if self else 0

    @property
    def n_rest(self) -> int:
        return sum(factor.size for factor in self.rest)

    @property
    def rest_offsets(self) -> list[int]:
        """Where each of the rest starts among the rest's coefficients."""
        return [0, *accumulate(factor.size for factor in self.rest)][:-1]

    def split(self, coef: Tensor) -> list[Tensor]:
        """Coefficients `[..., n_units + n_rest]` as one tensor for each factor, in their order."""
        parts = list(coef.split([self.n_units, *(factor.size for factor in self.rest)], -1))
        parts.insert(self.lead, parts.pop(0))
        return parts[: len(self.factors)]

    def spread_rest(self, block: Block, coef: Tensor) -> Tensor:
        """What the rest's `coef [..., n_rest]` adds to each row of a block."""
        first, *others = (
            gather(coef[..., start : start + factor.size], factor.codes[block.rows])
            for start, factor in zip(self.rest_offsets, self.rest)
        )
        return sum(others, first)

    def sum_rest_(self, totals: Tensor, block: Block, values: Tensor) -> None:
        """The transpose of `spread_rest`, added into `totals [..., n_rest]`."""
        for start, factor in zip(self.rest_offsets, self.rest):
            segment_add_(totals[..., start : start + factor.size], values, factor.codes[block.rows])

    def add(self, block: Block, values: Tensor, coef: Tensor) -> Tensor:
        """A block's `values [..., rows]` plus all effects, from `coef [..., n_units + n_rest]`."""
        if not self:
            return values
        values = block.apply(torch.add, values, coef[..., block.segments].to(values.dtype))
        if self.rest:
            values = values + self.spread_rest(block, coef[..., self.n_units :].to(values.dtype))
        return values


def _ascending(values: Tensor) -> bool:
    return not bool((values[1:] < values[:-1]).any())
