"""Allocation of row-sized buffers."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGE_BYTES = 4 << 20


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.empty`, but a large CPU buffer is cheaper to touch for the first time."""
    size = math.prod(shape) * dtype.itemsize
    if device.type == "cpu" and size >= _HUGE_PAGE_BYTES:
        # NumPy asks the kernel for huge pages and PyTorch does not.
        return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(*shape)
    return torch.empty(tuple(shape), dtype=dtype, device=device)
