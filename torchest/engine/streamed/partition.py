"""Groups of observations across blocks and ranks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Self

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.ranks import Ranks
from torchest.engine.streamed.blocks import Block, Blocks, Members, NotHeld
from torchest_kernels import gather

#: A rank, and the number of one of its blocks.
Place = tuple[int, int]


def everywhere(ranks: Ranks, by_block: Mapping[int, Any]) -> dict[Place, Any]:
    """Every rank's entries, in order."""
    gathered = enumerate(ranks.gather(dict(by_block)))
    return {(rank, block): value for rank, values in gathered for block, value in values.items()}


@dataclass(frozen=True, eq=False)
class Numbering:
    """The overall number, below `size`, of each group of each of this rank's blocks.

    `shared` lists, in order, the numbers of groups that occur in more than one block anywhere.
    """

    size: int
    by_block: Mapping[int, Tensor | range]
    shared: Tensor

    @classmethod
    def consecutive(cls, rank: int, sizes: Mapping[Place, int]) -> Self:
        """For blocks that share no group, and follow each other as `sizes` lists them."""
        stops = zip(sizes.items(), accumulate(sizes.values()))
        own = {block: range(stop - n, stop) for ((r, block), n), stop in stops if r == rank}
        return cls(sum(sizes.values()), own, torch.empty(0, dtype=torch.int64, device="cpu"))

    @classmethod
    def merged(cls, rank: int, sizes: Mapping[Place, int], groups: Groups) -> Self:
        """`groups` numbers all blocks' groups, laid end to end as `sizes` lists them."""
        parts = zip(sizes, groups.codes.split(list(sizes.values())))
        own = {block: numbers.clone() for (r, block), numbers in parts if r == rank}
        return cls(groups.size, own, (groups.counts() > 1).nonzero().squeeze(-1))

    def of(self, block: int, device: torch.device) -> Tensor:
        numbers = self.by_block[block]
        if isinstance(numbers, range):
            return torch.arange(numbers.start, numbers.stop, device=device)
        return numbers.to(device)


@dataclass(frozen=True, eq=False)
class Partition(Groups):
    """`Groups` whose codes exist for one block at a time: `local(block)`, then `numbering`."""

    blocks: Blocks
    local: Callable[[Block], Groups]
    numbering: Numbering
    _crossed: dict[Groups, "Partition"] = field(default_factory=dict)

    @classmethod
    def of(cls, blocks: Blocks, local: Callable[[Block], Groups], numbering: Numbering) -> Self:
        codes: Any = NotHeld(device=blocks.device)
        return cls(codes, numbering.size, blocks, local, numbering)

    @property
    def is_whole(self) -> bool:
        """Whether each group lies in one block."""
        return not len(self.numbering.shared)

    def numbers(self, block: Block) -> Tensor:
        return self.numbering.of(block.number, self.blocks.device)

    def codes_in(self, block: Block) -> Tensor:
        return self.local(block).spread(self.numbers(block))

    def spread(self, values: Tensor) -> Any:
        return ByGroup(self, values)

    def common(self, values: Callable[[Block], Any]) -> Tensor:
        """The value `[size]` that all of a group's observations have among `values(block) [n]`."""
        blocks = self.blocks
        sums = torch.zeros((2, self.size), dtype=torch.float64, device=blocks.device)
        with blocks.ranks.guard():
            for block in blocks:
                picked = self.local(block).pick(values(block)).double()
                sums[:, self.numbers(block)] += torch.stack([picked, torch.ones_like(picked)])
        total, count = blocks.ranks.sum([sums])[0]
        return total / count

    def crossed(self, other: Groups) -> "Partition":
        assert isinstance(other, Partition)
        if other not in self._crossed:
            self._crossed[other] = self._cross(other)
        return self._crossed[other]

    def is_nested_in(self, other: Groups) -> bool:
        return self is other or (self.size >= other.size and self.crossed(other).size == self.size)

    def _cross(self, other: "Partition") -> "Partition":
        def cells(block: Block) -> Groups:
            return self.local(block).crossed(other.local(block))

        def keys(block: Block) -> Tensor:
            return cells(block).pick(self.codes_in(block) * other.size + other.codes_in(block))

        ranks, whole = self.blocks.ranks, self.is_whole or other.is_whole
        with ranks.guard():
            own = {b.number: cells(b).size if whole else keys(b).cpu() for b in self.blocks}
        found = everywhere(ranks, own)
        if whole:
            return self.of(self.blocks, cells, Numbering.consecutive(ranks.rank, found))
        sizes = {place: len(values) for place, values in found.items()}
        groups = Groups.from_ids(torch.cat(list(found.values())))
        return self.of(self.blocks, cells, Numbering.merged(ranks.rank, sizes, groups))


class ByGroup(NotHeld):
    """`values [draws, groups]`, as the weights of the groups' observations."""

    def __init__(self, groups: Partition, values: Tensor) -> None:
        self.groups, self.values, self.shape = groups, values, values.shape


def draws_in(multiplier: object) -> int | None:
    return len(multiplier.values) if isinstance(multiplier, ByGroup) else None


def multiplier_on(block: Block, members: Members, multiplier: object) -> Tensor | None:
    """The block's part `[members, n]` of a model's weights, which are None or `ByGroup`."""
    if multiplier is None:
        return None
    assert isinstance(multiplier, ByGroup)
    return gather(multiplier.values[members], multiplier.groups.codes_in(block))


def weights_on(block: Block, members: Members, multiplier: object) -> Tensor | None:
    """The block's own weights times that."""
    return product([block.weights, multiplier_on(block, members, multiplier)])


def product(factors: Iterable[Tensor | None]) -> Tensor | None:
    result = None
    for factor in factors:
        result = factor if result is None else result if factor is None else result * factor
    return result
