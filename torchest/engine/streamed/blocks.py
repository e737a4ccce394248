"""The sum over blocks and ranks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from types import EllipsisType
from typing import Any, Generic, NoReturn, TypeVar

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.model import WORKING_VALUES
from torchest.engine.ranks import Ranks
from torchest.errors import InputError

T = TypeVar("T")
#: Which members of a batch a block is working for; `...` if there is no batch.
Members = slice | EllipsisType


class NotHeld:
    """Stands where a fit in memory has a value for each row. Only what is `known` can be read."""

    def __init__(self, **known: object) -> None:
        vars(self).update(known)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    @staticmethod
    def _refuse(*_: object, **__: object) -> NoReturn:
        raise InputError(
            "This needs all rows at once, and a fit from te.stream() does not hold them. It offers "
            "classical, HC0, HC1 and clustered variances, tests on them, and the pairs, Bayesian "
            "and score bootstraps. For the rest, fit a DataFrame."
        )

    __getitem__ = __len__ = __bool__ = __sub__ = __mul__ = __rtruediv__ = _refuse
    __torch_function__: Any = classmethod(_refuse.__func__)  # type: ignore[attr-defined]


NOT_HELD: Any = NotHeld()


@dataclass(frozen=True, eq=False)
class Block(Generic[T]):
    """`data` on `n` observations, with their `weights [n]` and their `groups` by key.

    `number` tells it from this rank's other blocks. Groups are numbered within the block.
    """

    number: int
    data: T
    n: int
    weights: Tensor | None
    groups: Mapping[Hashable, Groups]


class Blocks(ABC, Generic[T]):
    """This rank's blocks, which can be read any number of times. Each rank has at least one.

    A member of a batch works with about `values_per_observation` numbers for each observation.
    """

    ranks: Ranks
    device: torch.device
    dtype: torch.dtype
    is_frequency: bool
    values_per_observation: int

    @abstractmethod
    def on_host(self) -> Iterator[Block[T]]: ...

    def __iter__(self) -> Iterator[Block[T]]:
        for block in self.on_host():
            yield block if self.device.type == "cpu" else moved(block, self.device)

    def members(self, block: Block[T], draws: int | None) -> Sequence[Members]:
        """A batch in parts that fit in memory, so that one read of the block serves them all."""
        if draws is None:
            return [...]
        size = max(1, WORKING_VALUES // (4 * self.values_per_observation * block.n))
        return [slice(start, start + size) for start in range(0, draws, size)]

    def sum(
        self, term: Callable[[Block[T], Members], Sequence[Tensor]], draws: int | None = None
    ) -> tuple[Tensor, ...]:
        """The totals of small tensors, whose first dimension is the batch if there are `draws`."""
        return self.ranks.sum(self._fold(term, torch.add, draws))

    def fold(
        self,
        term: Callable[[Block[T], Members], Tensor],
        join: Callable[[Tensor, Tensor], Tensor],
        draws: int | None = None,
    ) -> Tensor:
        """Like `sum`, for one tensor and another way to `join` two of them."""
        (own,) = self._fold(lambda block, members: [term(block, members)], join, draws)
        return reduce(join, (part.to(own.device) for part in self.ranks.gather(own.cpu())))

    def _fold(
        self,
        term: Callable[[Block[T], Members], Sequence[Tensor]],
        join: Callable[[Tensor, Tensor], Tensor],
        draws: int | None,
    ) -> Sequence[Tensor]:
        def of(block: Block[T]) -> Sequence[Tensor]:
            parts = [term(block, members) for members in self.members(block, draws)]
            return parts[0] if len(parts) == 1 else [torch.cat(same) for same in zip(*parts)]

        with self.ranks.guard():
            return reduce(lambda total, new: list(map(join, total, new)), map(of, self))


def moved(value: Any, device: torch.device) -> Any:
    """A copy of nested dataclasses and containers, with their tensors on `device`."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, torch.device):
        return device
    if isinstance(value, dict):
        return {key: moved(item, device) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(moved(item, device) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        given = (field.name for field in fields(value) if field.init)
        return replace(value, **{name: moved(getattr(value, name), device) for name in given})
    return value
