"""Block-diagonal panel instruments, stored without their zeros or repeats."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchest.engine.linalg import weigh
from torchest.errors import InputError
from torchest_kernels.blocks import block_rows
from torchest_kernels.segments import segment_add_

#: The first and last lag. None leaves that end open, and a negative lag is a lead.
Lags = tuple[int | None, int | None]

_MAX_MOMENTS = 5000


def unit_blocks(n: int, width: int, device: torch.device) -> Iterator[slice]:
    """Runs of units for which `width` values a unit stay in cache."""
    size = max(128, 4 * block_rows(device) // width)
    return (slice(start, start + size) for start in range(0, n, size))


@dataclass(frozen=True, eq=False)
class Instruments:
    """Each unit's matrix Z, of `equations` rows and `size` columns.

    Entry k says that Z[equation[k], moment[k]] is `pool[..., source[k], unit]`, so a value that
    instruments many periods is held once. Entries are sorted by moment.
    """

    pool: Tensor
    equation: Tensor
    source: Tensor
    moment: Tensor
    equations: int
    size: int

    def totals(self, values: Tensor, rows: slice) -> Tensor:
        """Z'v summed over units, `[..., c, m]`, for `values [..., c, equations, rows]`."""
        return self.gather(self.cross(values, rows))

    def cross(self, values: Tensor, rows: slice) -> Tensor:
        """The products `[..., c, e, sources]` of `values [..., c, e, rows]` with the pool."""
        cross = values.flatten(-3, -2).double() @ self.pool[..., rows].double().mT
        return cross.unflatten(-2, values.shape[-3:-1])

    def gather(self, cross: Tensor) -> Tensor:
        """`[..., equations, sources]` to `[..., m]`."""
        return self.by_moment(cross[..., self.equation, self.source])

    def times(self, values: Tensor, rows: slice) -> Tensor:
        """Each unit's Z'v, `[..., m, rows]`, for `values [..., equations, rows]`."""
        z, entries = self.pool[..., rows], values.index_select(-2, self.equation)
        z = z.index_select(-2, self.source)
        return self.by_moment((entries.mul_(z) if z.ndim == 2 else entries * z).mT).mT

    def combine(self, matrix: Tensor, rows: slice) -> Tensor:
        """Z times each row of `matrix [..., q, m]`, as float64 `[..., q, equations, rows]`."""
        sources = self.pool.shape[-2]
        spread = matrix.new_zeros((*matrix.shape[:-1], self.equations * sources))
        segment_add_(spread, matrix[..., self.moment], self.equation * sources + self.source)
        product = (
            spread.unflatten(-1, (-1, sources)).flatten(-3, -2) @ self.pool[..., rows].double()
        )
        return product.unflatten(-2, (-1, self.equations))

    def by_moment(self, entries: Tensor) -> Tensor:
        """`[..., entries]` to `[..., m]`."""
        if len(self.moment) == self.size:
            return entries
        return segment_add_(entries.new_zeros(*entries.shape[:-1], self.size), entries, self.moment)

    def covariance(self, shocks: Iterable[tuple[Tensor, Tensor]], weights: Tensor | None) -> Tensor:
        """The weighted sum of Z'HZ, where H is the covariance of errors made of unit `shocks`.

        Each shock is the equations that it enters, ascending, and its effects `[those, n]`.
        """
        batch = () if weights is None else weights.shape[:-1]
        total = self.pool.new_zeros((*batch, self.size, self.size), dtype=torch.float64)
        for entered, effects in shocks:
            entries = torch.isin(self.equation, entered).nonzero()[:, 0]
            if not len(entries):
                continue
            source, which = (
                self.source[entries],
                torch.searchsorted(entered, self.equation[entries]),
            )
            moments, column = self.moment[entries].unique(return_inverse=True)
            for rows in unit_blocks(self.pool.shape[-1], len(entries), total.device):
                z = self.pool[:, rows].index_select(0, source)
                z = z.mul_(effects[:, rows].index_select(0, which)).double()
                if len(moments) < len(entries):
                    z = segment_add_(z.new_zeros(len(moments), z.shape[-1]).mT, z.mT, column).mT
                part = _weighted_gram(z, weights, rows)
                total[..., moments[:, None], moments] += part
        return total

    def repeated(self, times: int) -> Self:
        """The same instruments for each of several sets of equations."""
        copies = torch.arange(times, device=self.source.device)[:, None]
        return replace(
            self,
            equation=(self.equation + copies * self.equations).flatten(),
            source=self.source.repeat(times),
            moment=(self.moment + copies * self.size).flatten(),
            equations=times * self.equations,
            size=times * self.size,
        )


def _weighted_gram(z: Tensor, weights: Tensor | None, rows: slice) -> Tensor:
    if weights is None or weights[..., 0].numel() <= len(z):
        return weigh(z, weights, rows) @ z.mT
    # With many draws, one product of the weights with all pairs serves them all.
    chunks = (weights[..., rows].double() @ (row * z).mT for row in z)
    return torch.stack(list(chunks), -2)


class InstrumentBuilder:
    """Collects instruments for the equations that exist, `valid [equations, n]`."""

    def __init__(self, valid: Tensor, collapse: bool) -> None:
        self._valid, self._collapse = valid, collapse
        self._pool: list[Tensor] = []
        self._entries: list[np.ndarray] = []
        self._sources = self._moments = 0

    def add_lags(self, grid: Tensor, lags: Lags, dates: range, first_equation: int = 0) -> None:
        """Lags of `grid [periods, n]` for consecutive equations, which have these `dates`.

        Each equation and lag makes a moment, or each lag if collapsed.
        """
        lag = np.array(dates)[:, None] - np.arange(len(grid))
        first, last = (
            -np.inf if lags[0] is None else lags[0],
            np.inf if lags[1] is None else lags[1],
        )
        equation, source = np.nonzero((lag >= first) & (lag <= last))
        moment = lag[equation, source] + len(grid) if self._collapse else np.arange(len(source))
        self._add(grid, equation + first_equation, source, moment)

    def add_column(self, values: Tensor, first_equation: int = 0) -> None:
        """One moment, with `values [some equations, n]` in consecutive equations."""
        rows = np.arange(len(values))
        self._add(values, rows + first_equation, rows, np.zeros_like(rows))

    def add_constants(self) -> None:
        """A constant for each equation, or one for all if collapsed."""
        rows = np.arange(len(self._valid))
        ones = torch.ones_like(self._valid[:1], dtype=torch.float32)
        self._add(ones, rows, np.zeros_like(rows), rows * (not self._collapse))

    def build(self, dtype: torch.dtype) -> Instruments:
        """Entries that are zero for every unit with that equation are left out."""
        if not self._pool:
            raise InputError("The model is not identified: it has no instruments.")
        pool, valid = torch.cat([values.to(dtype) for values in self._pool]), self._valid
        blocks = unit_blocks(pool.shape[-1], len(pool), pool.device)
        overlaps = (valid[:, rows].float() @ (pool[:, rows] != 0).float().mT for rows in blocks)
        in_use = sum(overlaps, next(overlaps)).cpu().numpy() > 0
        entries = np.concatenate(self._entries, 1)
        entries = entries[:, in_use[entries[0], entries[1]]]
        entries = entries[:, np.argsort(entries[2], kind="stable")]
        moments, entries[2] = np.unique(entries[2], return_inverse=True)
        if len(moments) > _MAX_MOMENTS:
            raise InputError(
                f"These lags make {len(moments):,} instruments, too many to weigh. Limit the lags, "
                "or pass collapse=True."
            )
        equation, source, moment = torch.tensor(entries, device=pool.device)
        return Instruments(pool, equation, source, moment, len(valid), len(moments))

    def _add(
        self, pool: Tensor, equation: np.ndarray, source: np.ndarray, moment: np.ndarray
    ) -> None:
        self._pool.append(pool)
        self._entries.append(np.stack([equation, source + self._sources, moment + self._moments]))
        self._sources += len(pool)
        self._moments += int(moment.max(initial=-1)) + 1
