"""A block's `Grid` on the periods of the whole panel."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.frames.grid import Grid
from torchest.frames.terms import Column

SPARE_UNITS = 2


def periods_of(grid: Grid) -> range:
    """The stretch of the panel's calendar that `grid` covers."""
    panel, sample = grid.sample.panel, grid.sample
    assert panel is not None
    within_grid = int(grid.positions()[0]) // grid.cells.shape[-1]
    first = int(panel.periods[sample.positions[0]]) - within_grid
    return range(first, first + grid.periods)


@dataclass(frozen=True, eq=False)
class SharedGrid:
    """`grid` widened to all the `calendar`, with spare units at the end.

    Instruments are chosen by looking at the data: which periods occur, which entries are always
    zero, what their mean is. The spare units make every block give the same answers. They have
    each cell that any block has (`spare_cells [periods]`), no zeros, and no mean. The `shifts` by
    column, which the first block to be asked sets, take the mean's place.
    """

    grid: Grid
    calendar: range
    spare_cells: Tensor
    shifts: dict[str, Tensor] | None

    @property
    def sample(self) -> object:
        return self.grid.sample

    @property
    def periods(self) -> int:
        return len(self.calendar)

    @property
    def cells(self) -> Tensor:
        spare = self.spare_cells[:, None].expand(-1, SPARE_UNITS)
        return torch.cat([self.widened(self.grid.cells, False), spare], -1)

    def complete(self, columns: list[Column]) -> Tensor:
        """As in `Grid`, cells that are not in use repeat a value that is."""
        values, own = self.grid.complete(columns), periods_of(self.grid)
        period, unit = (int(at[0]) for at in self.grid.cells.nonzero(as_tuple=True))
        filler = values[:, period, unit, None, None]
        out = filler.repeat(1, self.periods, values.shape[-1] + SPARE_UNITS)
        out[:, own.start - self.calendar.start :][:, : len(own), :-SPARE_UNITS] = values
        return out

    def available(self, column: Column) -> Tensor:
        values = self.widened(self.grid.available(column), torch.nan).nan_to_num(0)
        if self.shifts is not None:
            values -= self.shifts.setdefault(column.name, values.mean(-1, keepdim=True))
        return torch.cat([values, values.new_tensor([1, torch.nan]).expand(self.periods, -1)], -1)

    def widened(self, values: Tensor, empty: float) -> Tensor:
        own, calendar = periods_of(self.grid), self.calendar
        return pad(
            values, (0, 0, own.start - calendar.start, calendar.stop - own.stop), value=empty
        )
