"""Whether a Triton kernel may run: Triton is there, and the kernel has matched its definition."""

import importlib
import warnings
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

# Triton's interpreter runs the kernels on "cpu".
DEVICE_TYPE = "cuda"
NAMES = ("segment_sum", "within", "linear_index", "poisson_terms", "poisson_scores")

_TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-4}
# While a kernel is being checked: whether this is its own turn or its definition's.
_TURN: ContextVar[bool | None] = ContextVar("turn", default=None)
_faults: dict[tuple[torch.device, str, torch.dtype], str | None] = {}
_warned: set[tuple[torch.device, str]] = set()


def run(name: str, device: torch.device, dtype: torch.dtype, *arguments: object) -> Any:
    """The kernel's result, or None if the caller must use the definition."""
    if device.type != DEVICE_TYPE or dtype not in _TOLERANCE or _is_watched(arguments):
        return None
    if (turn := _TURN.get()) is not None:
        return _call(name, device, arguments) if turn else None
    if fault(name, device, dtype) is not None:
        return None
    try:
        return _call(name, device, arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Other shapes compile other variants than the check did.
        _reject(name, device, dtype, f"{name} failed: {_first_line(error)}", name)
        return None


def fault(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why this kernel is not in use on this device, or None if it is. The first call checks."""
    if (device, name, dtype) not in _faults:
        try:
            importlib.import_module("torchest_kernels.gpu")
        except Exception as error:
            _reject(name, device, dtype, f"Triton cannot be loaded: {_first_line(error)}", "triton")
        else:
            if (reason := _check(name, device, dtype)) is None:
                _faults[device, name, dtype] = None
            else:
                _reject(name, device, dtype, f"{name} {reason}", name)
    return _faults[device, name, dtype]


def _check(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    from torchest_kernels.trials import trial

    results = []
    for turn in (True, False):
        token = _TURN.set(turn)
        try:
            results.append(trial(name, device, dtype))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            return f"failed: {_first_line(error)}"
        finally:
            _TURN.reset(token)
    agree = [
        got.shape == expected.shape
        and bool(((got - expected).abs() <= _TOLERANCE[dtype] * expected.abs().max()).all())
        for got, expected in zip(*results)
    ]
    return None if all(agree) else "disagrees with its definition"


def _call(name: str, device: torch.device, arguments: tuple[object, ...]) -> Any:
    kernel = getattr(importlib.import_module("torchest_kernels.gpu"), name)
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        return kernel(*arguments)


def _is_watched(arguments: tuple[object, ...]) -> bool:
    """Tapes and transforms cannot see into a kernel."""
    return torch._C._are_functorch_transforms_active() or (
        torch.is_grad_enabled()
        and any(isinstance(value, Tensor) and value.requires_grad for value in arguments)
    )


def _reject(name: str, device: torch.device, dtype: torch.dtype, reason: str, topic: str) -> None:
    _faults[device, name, dtype] = reason
    if (device, topic) not in _warned:
        _warned.add((device, topic))
        warnings.warn(
            f"On {device}, {reason}. Plain PyTorch operations run instead, with the same results. "
            "torchest.info() lists the kernels in use.",
            RuntimeWarning,
            stacklevel=2,
        )


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
