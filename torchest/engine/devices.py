"""Where and in what precision a fit runs."""

import torch

from torchest.errors import InputError

# Smaller problems are solved on a CPU before a GPU has started its kernels.
MIN_CUDA_ROWS: float = 200_000


def choose_device(device: str | torch.device, rows: int) -> torch.device:
    if device == "auto":
        device = "cuda" if rows >= MIN_CUDA_ROWS and torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device={device!r} is not supported. Use 'auto', 'cpu' or 'cuda'.")
    if chosen.type == "cpu":
        return torch.device("cpu")
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={device!r} is not available to PyTorch here. Use device='cpu'.")
    return torch.device(
        "cuda", torch.cuda.current_device() if chosen.index is None else chosen.index
    )


def choose_dtype(dtype: str | torch.dtype | None) -> torch.dtype:
    if dtype in (None, "float64", torch.float64):
        return torch.float64
    if dtype in ("float32", torch.float32):
        return torch.float32
    raise InputError(f"dtype={dtype!r} is not supported. Use torch.float64 or torch.float32.")
