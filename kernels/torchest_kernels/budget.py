"""How much is worked on at once: set by a GPU's free memory, and halved when that runs out."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")

_CPU_BLOCK_ROWS = 1 << 15
_CPU_VALUES = 1 << 24
_MAX_GPU_VALUES = 1 << 28
# Allows for a few temporaries of a few dozen columns.
_VALUES_PER_ROW = 128
_MIN_BLOCK_ROWS = 256
_MAX_HALVINGS = 12
_HALVINGS: ContextVar[int | None] = ContextVar("halvings", default=None)


def working_values(device: torch.device) -> int:
    """The number of float64 values that one block of rows or chunk of draws may work with.

    On a GPU it is a power of two, so that the order of sums seldom changes with what is free.
    """
    values = _CPU_VALUES
    if device.type != "cpu":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        half_of_free = (torch.cuda.mem_get_info(device)[0] + cached) // 16
        values = min(1 << max(half_of_free.bit_length() - 1, 0), _MAX_GPU_VALUES)
    return shrunk(values)


def block_rows(device: torch.device) -> int:
    """Rows in a block: cache-sized on a CPU, as many as fit on a GPU."""
    if device.type == "cpu":
        return max(shrunk(_CPU_BLOCK_ROWS), _MIN_BLOCK_ROWS)
    return max(working_values(device) // _VALUES_PER_ROW, _MIN_BLOCK_ROWS)


def shrunk(size: int) -> int:
    """`size`, halved once for each time that the current `halving` call has run out of memory."""
    return max(size >> (_HALVINGS.get() or 0), 1)


def halving(function: Callable[P, R]) -> Callable[P, R]:
    """Call `function` again with blocks of half the size whenever the device runs out of memory.

    It must be safe to repeat. Of nested calls only the outermost repeats, and it keeps the smaller
    size until it returns.
    """

    @wraps(function)
    def repeat(*args: P.args, **kwargs: P.kwargs) -> R:
        if _HALVINGS.get() is not None:
            return function(*args, **kwargs)
        halvings = 0
        while True:
            token = _HALVINGS.set(halvings)
            try:
                return function(*args, **kwargs)
            except torch.OutOfMemoryError as error:
                if halvings == _MAX_HALVINGS:
                    error.add_note("Smaller blocks did not help. Use float32, or device='cpu'.")
                    raise
            finally:
                _HALVINGS.reset(token)
            halvings += 1

    return repeat
