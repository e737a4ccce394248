"""Numbering ids and factor levels alike in all blocks and ranks."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import torch

from torchest.engine.ranks import Ranks
from torchest.engine.streamed.partition import Numbering, Place, everywhere
from torchest.frames.formula import Ids
from torchest.frames.table import Table


class Census:
    """The distinct `ids` of each block. Numbers follow their sorted order, as in memory."""

    def __init__(self, ids: Ids) -> None:
        self.ids, self.name = ids, "^".join(ids)
        self.labels: dict[int, pd.DataFrame] = {}

    def add(self, block: int, table: Table, rows: np.ndarray | slice) -> None:
        positions = np.arange(len(table))[rows]
        if len(positions):
            firsts = table.groups(self.ids, rows).pick(torch.from_numpy(positions)).numpy()
            columns = {n: table.column(n).iloc[firsts].reset_index(drop=True) for n in self.ids}
            self.labels[block] = pd.DataFrame(columns)

    def numbering(self, ranks: Ranks) -> Numbering:
        """If the blocks' ranges of ids do not overlap, only their ends are exchanged."""
        outlines = {block: (len(ids), ids.iloc[[0, -1]]) for block, ids in self.labels.items()}
        found = everywhere(ranks, outlines)
        sizes = {place: size for place, (size, _) in found.items()}
        order = self._order_of({place: ends for place, (_, ends) in found.items()})
        if order is not None:
            return Numbering.consecutive(ranks.rank, {place: sizes[place] for place in order})
        labels = pd.concat(everywhere(ranks, self.labels).values(), ignore_index=True)
        return Numbering.merged(ranks.rank, sizes, Table(labels).groups(self.ids))

    def describe_split(self, ranks: Ranks, numbering: Numbering) -> str:
        """Name one id that is in several blocks."""
        own = {}
        for block, labels in self.labels.items():
            at = (numbering.of(block, numbering.shared.device) == numbering.shared[0]).nonzero()
            if len(at):
                own[block] = [labels[name].iloc[at[0].tolist()].tolist()[0] for name in self.ids]
        found = everywhere(ranks, own)
        holders = sorted({rank for rank, _ in found})
        where = f"on ranks {holders[0]} and {holders[1]}" if holders[1:] else "in several blocks"
        example = ", ".join(f"{n}={v!r}" for n, v in zip(self.ids, next(iter(found.values()))))
        count = len(numbering.shared)
        return f"{count:,} levels of {self.name!r} are split: {example} has rows {where}"

    def _order_of(self, ends: dict[Place, pd.DataFrame]) -> list[Place] | None:
        """The blocks in the order of their ids, or None if they overlap."""
        if not ends:
            return []
        joined = pd.concat(ends.values(), ignore_index=True)
        for name in self.ids:
            kinds = [frame[name].dtype for frame in (joined, *ends.values())]
            orders = [list(k.categories) for k in kinds if isinstance(k, pd.CategoricalDtype)]
            if orders and (len(orders) < len(kinds) or any(o != orders[0] for o in orders)):
                return None
        spans = Table(joined).groups(self.ids).codes.view(-1, 2).tolist()
        ordered = sorted(zip(spans, ends))
        apart = all(left[1] < right[0] for (left, _), (right, _) in pairwise(ordered))
        return [place for _, place in ordered] if apart else None


def agreed_levels(seen: Sequence[tuple[pd.Index, np.ndarray]]) -> pd.Index:
    """A factor's levels in use, from each block's levels and the mask of those that it uses.

    They are sorted, unless the blocks' categories have an order of their own.
    """
    levels = seen[0][0].append([own for own, _ in seen[1:]]).unique()
    if all(own.is_monotonic_increasing for own, _ in seen):
        levels = pd.factorize(levels, sort=True)[1]
    used = seen[0][0][:0].append([own[mask] for own, mask in seen])
    return levels[levels.isin(used)]
