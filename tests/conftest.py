import os

import pytest
import torch

from tests import device_option
from tests.support import panel
from torchest_kernels import fused, native

# The suite runs in parallel processes, which more threads would only make wait for each other.
torch.set_num_threads(1)


def pytest_addoption(parser):
    device_option.add_option(parser)


def pytest_configure(config):
    # Triton reads this when it is imported.
    if device_option.use(config.getoption("device")).type == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture
def device(request):
    return device_option.use(request.config.getoption("device"))


@pytest.fixture
def df():
    return panel()


@pytest.fixture(params=["compiled", "definition"])
def kernels(request, monkeypatch):
    """Run a test on the compiled kernels, and on the PyTorch definitions that they must match."""
    if request.param == "definition":
        monkeypatch.setattr(native, "library", lambda: None)
        monkeypatch.setattr(fused, "DEVICE_TYPE", None)
    elif native.library() is None:
        pytest.skip("the CPU kernels were not compiled")
