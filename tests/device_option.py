"""`--device cuda`: every fit left at `device="auto"` then runs on the GPU, however small it is."""

import os

import pytest
import torch

from torchest.engine import devices

_INHERITED = "TORCHEST_TEST_DEVICE"


def add_option(parser):
    try:
        parser.addoption("--device", choices=("cpu", "cuda"), default="cpu", help=__doc__)
    except ValueError as error:  # Another directory of this run has added it.
        if "already added" not in str(error):
            raise


def use(name):
    """Send automatic fits to the device `name`, and return it."""
    if name == "cuda" and not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda needs a GPU that PyTorch can use, and sees none.")
    devices.MIN_CUDA_ROWS = 0 if name == "cuda" else float("inf")
    os.environ[_INHERITED] = name
    return devices.choose_device(name, 0)


def inherit():
    """In a child process, use the device of the run that started it."""
    use(os.environ.get(_INHERITED, "cpu"))


def waiting(call):
    """`call`, made to wait for the work that it has queued on a GPU."""

    def wait():
        result = call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return result

    return wait
