"""A user's torch function of the parameters that gives values for every row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchest.engine.derivatives import member_jacobian, over_leading
from torchest.engine.model import WORKING_VALUES
from torchest.errors import InputError

RowValues = Tensor | Sequence[Tensor] | Mapping[str, Tensor]


@dataclass(frozen=True, eq=False)
class RowFunction:
    """`function(theta [*batch, p])` gives `[*batch, n]`, `[*batch, n, r]`, or r of `[*batch, n]`.

    It broadcasts over `batch_dims` dimensions itself, and is vectorised over any before those.
    `labels` name its r outputs.
    """

    function: Callable[[Tensor], RowValues]
    batch_dims: int
    dtype: torch.dtype
    n: int
    labels: tuple[str, ...]

    @classmethod
    def probed(cls, function: Callable[[Tensor], RowValues], start: Tensor) -> Self:
        """Learns the shapes from one call at `start`, whose dtype the function always gets."""
        returned = function(start)
        r, n = _as_columns(returned, start.shape[:-1]).shape[-2:]
        labels = returned if isinstance(returned, Mapping) else range(r)
        return cls(function, start.ndim - 1, start.dtype, n, tuple(map(str, labels)))

    def __call__(self, theta: Tensor) -> Tensor:
        """`[..., p]` to `[..., r, n]`."""

        def columns(point: Tensor) -> Tensor:
            return _as_columns(self.function(point), point.shape[:-1])

        return over_leading(columns, theta.ndim - 1 - self.batch_dims)(theta.to(self.dtype))

    def differentiate(
        self, summary: Callable[[Tensor], Tensor], theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`member_jacobian` of a `summary(theta)` that calls this function, in bounded memory."""
        chunk = max(1, WORKING_VALUES // (theta[..., 0].numel() * len(self.labels) * self.n))
        return member_jacobian(summary, theta, chunk if chunk < theta.shape[-1] else None)

    def check(self, start: Tensor, locate: Callable[[int], object] = int) -> None:
        """Refuse what no solver could start from. `locate` gives a row's name."""
        values, pull_back = torch.func.vjp(self, start)[:2]
        bad = ~values.isfinite().all(-2)
        if start.ndim == 1 and bool(bad.any()):
            raise InputError(
                f"The function is infinite or undefined at the starting values in {int(bad.sum())} "
                f"rows, first in row {locate(int(bad.nonzero()[0]))!r}. Change start, or drop "
                "those rows."
            )
        if start.ndim > 1:
            for member in (0, -1):
                pull = torch.zeros_like(values, memory_format=torch.contiguous_format)
                pull.flatten(0, -3)[member] = torch.linspace(1, 2, self.n, device=pull.device)
                moved = (pull_back(pull)[0].nan_to_num(0) != 0).any(-1).flatten()
                if bool(moved.sum() > moved[member].sum()):
                    raise InputError(
                        "The function mixes the members of the batch: each member's values must "
                        "depend on its own parameters only. Index them as theta[..., j]."
                    )


def _as_columns(values: object, batch: torch.Size) -> Tensor:
    parts = list(values.values()) if isinstance(values, Mapping) else values
    if isinstance(parts, list | tuple):
        shapes = {part.shape if isinstance(part, Tensor) else None for part in parts}
        if len(shapes) == 1 and None not in shapes and parts[0].ndim == len(batch) + 1:
            values = torch.stack(list(parts), -1)
    if (
        not isinstance(values, Tensor)
        or values.ndim - len(batch) not in (1, 2)
        or values.shape[: len(batch)] != batch
        or not values.is_floating_point()
        or not values.numel()
    ):
        got = f"a {type(values).__name__}"
        if isinstance(values, Tensor):
            got = f"{values.dtype} of shape {list(values.shape)}"
        lead = "".join(f"{size}, " for size in batch)
        raise InputError(
            f"The function must return a float tensor with a value for each row, [{lead}n] or "
            f"[{lead}n, m], or a list or dict of [{lead}n] tensors, not {got}. Do not sum over "
            "rows; for a batch, give start the same leading dimensions."
        )
    return values[..., None, :] if values.ndim == len(batch) + 1 else values.mT
