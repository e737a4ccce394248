"""Checks on tensor arguments."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.errors import InputError
from torchest_kernels import batch_shape

IdTensors = Tensor | Sequence[Tensor] | None


def check_rows(
    name: str, values: object, n: int | None, device: torch.device | None, axis: int
) -> Tensor:
    """A real, finite tensor with `n` rows along `axis`: -1 for a vector, -2 for a matrix."""
    shape = "[..., n]" if axis == -1 else "[..., n, k]"
    if not isinstance(values, Tensor) or values.is_complex():
        raise InputError(f"{name} must be a real tensor {shape}, not a {type(values).__name__}.")
    if values.ndim < -axis or not values.shape[axis] or n not in (None, values.shape[axis]):
        rows = "at least one row" if n is None else f"n = {n}"
        raise InputError(f"{name} must have shape {shape} with {rows}, not {list(values.shape)}.")
    if device not in (None, values.device):
        raise InputError(f"{name} is on {values.device}, but the other tensors are on {device}.")
    if not bool(values.isfinite().all()):
        raise InputError(f"{name} has NaN or infinite values. Remove those rows first.")
    return values


def check_weights(weights: object, n: int, device: torch.device) -> Tensor:
    weights = check_rows("weights", weights, n, device, -1)
    if bool((weights < 0).any()):
        raise InputError("weights has negative values.")
    if weights.ndim == 1 and not bool(weights.any()):
        raise InputError("No rows are left: all weights are zero.")
    return weights


def check_batch(shapes: dict[str, torch.Size]) -> tuple[int, ...]:
    try:
        return batch_shape(*shapes.values())
    except ValueError as error:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise InputError(f"The batch dimensions do not broadcast: {found}.") from error


def to_groups(name: str, ids: IdTensors, n: int, device: torch.device) -> list[Groups]:
    """One or several vectors of integer ids, shared by the whole batch."""
    found = []
    for vector in () if ids is None else ids if isinstance(ids, list | tuple) else (ids,):
        vector = check_rows(name, vector, n, None, -1)
        if vector.ndim != 1 or vector.is_floating_point():
            raise InputError(f"{name} must be an integer tensor [n], or a list of them.")
        found.append(Groups.from_ids(vector.to(device).clone()))
    return found


def working_dtype(x: Tensor) -> torch.dtype:
    """float32 stays so; half precision cannot carry a solve; integers get float64."""
    return torch.float32 if x.is_floating_point() and x.dtype != torch.float64 else torch.float64
