"""The small input on which each Triton kernel is checked before its first use."""

import numpy as np
import torch
from torch import Tensor

from torchest_kernels.index import linear_index
from torchest_kernels.layout import Layout
from torchest_kernels.poisson import poisson_scores, poisson_terms
from torchest_kernels.segments import segment_sum
from torchest_kernels.within import within

# Enough rows for two parts, and for a unit and a level to be cut into pieces.
_LENGTHS = (1, 2, *[9] * 112, 33)
_LEVELS = (3, 4)
_COLUMNS = 3


def trial(name: str, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """Everything that the operator `name` gives on a fixed input with some zero weights."""
    rng, n = np.random.default_rng(0), sum(_LENGTHS)

    def normal(*shape: int, dtype: torch.dtype = dtype) -> Tensor:
        return torch.tensor(rng.normal(size=shape), dtype=dtype, device=device)

    codes = rng.integers(0, _LEVELS, (n, 2)).T + np.array([[0], [_LEVELS[0]]])
    units = torch.tensor(np.repeat(np.arange(len(_LENGTHS)), _LENGTHS), device=device)
    offsets = torch.tensor(np.cumsum([0, *_LENGTHS]), device=device)
    levels = torch.tensor(np.ascontiguousarray(codes), dtype=torch.int32, device=device)
    layout = Layout(n, device, units, offsets, levels, sum(_LEVELS))
    x, y, weights = normal(_COLUMNS, n), normal(n).relu(), (normal(n) + 1).relu()

    if name == "segment_sum":
        return [segment_sum(x, levels[0].long(), _LEVELS[0], weights)]
    if name == "within":
        table, out = normal(_COLUMNS + 1, layout.n_levels, dtype=torch.float64), normal(4, n)
        sums = within(
            layout, x, weights, last=y, table=table, out=out, gram=True, by_level=True, means=True
        )
        return [*vars(sums).values(), out]
    if name == "linear_index":
        theta = normal(_COLUMNS + layout.n_units + layout.n_levels, dtype=torch.float64)
        return [linear_index(layout, x, theta, y)]
    if name == "poisson_terms":
        return [*vars(poisson_terms(layout, x[0] / 2, y, weights)).values()]
    multipliers = normal(3, layout.n_units, dtype=torch.float64).relu()
    theta = normal(3, _COLUMNS + layout.n_levels, dtype=torch.float64) / 4
    return [poisson_scores(layout, x, y, weights, x[0] / 2, units, multipliers, theta)]
