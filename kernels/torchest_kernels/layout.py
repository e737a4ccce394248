"""Rows sorted by unit, with the levels of any other factors."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchest_kernels.blocks import Block, row_blocks, segment_blocks
from torchest_kernels.budget import block_rows
from torchest_kernels.native import Call
from torchest_kernels.segments import gather, segment_add_


@dataclass(frozen=True, eq=False)
class Layout:
    """`units [n]` ascend, and unit g has rows `offsets[g]` to `offsets[g + 1]`; or there are none.

    `levels [factors, n]` (int32) number the other factors' levels jointly, in factor order.
    """

    n: int
    device: torch.device
    units: Tensor | None = None
    offsets: Tensor | None = None
    levels: Tensor | None = None
    n_levels: int = 0
    _blocks: dict[int, tuple[Block, ...]] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_units(self) -> int:
        return 0 if self.offsets is None else len(self.offsets) - 1

    @property
    def blocks(self) -> tuple[Block, ...]:
        if self.offsets is None or self.units is None:
            return tuple(Block(rows, slice(0, 0), None) for rows in row_blocks(self.n, self.device))
        size = block_rows(self.device)
        if size not in self._blocks:
            self._blocks[size] = segment_blocks(self.offsets.diff(), self.units, size)
        return self._blocks[size]

    def look_up(self, block: Block, table: Tensor) -> Tensor:
        """The sum of each row's entries in `table [..., n_levels]`."""
        assert self.levels is not None
        first, *others = (gather(table, codes.long()) for codes in self.levels[:, block.rows])
        return sum(others, first)

    def add_by_level_(self, totals: Tensor, block: Block, values: Tensor) -> None:
        """The transpose of `look_up`, added into `totals [..., n_levels]`."""
        for codes in () if self.levels is None else self.levels[:, block.rows]:
            segment_add_(totals, values, codes.long())

    def describe(self, call: Call) -> None:
        """Add the `Layout` struct to a compiled kernel's arguments."""
        factors = 0 if self.levels is None else len(self.levels)
        call.integers(self.n, self.n_units, factors, self.n_levels)
        call.integers(*(0 if t is None else t.data_ptr() for t in (self.offsets, self.levels)))
