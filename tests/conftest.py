import pytest
import torch

from tests.support import panel
from torchest_kernels import native

# The suite runs in parallel processes, which more threads would only make wait for each other.
torch.set_num_threads(1)


@pytest.fixture
def df():
    return panel()


@pytest.fixture(params=["compiled", "definition"])
def kernels(request, monkeypatch):
    """Run a test on the compiled kernels, and on the PyTorch definitions that CUDA uses."""
    if request.param == "definition":
        monkeypatch.setattr(native, "library", lambda: None)
    elif native.library() is None:
        pytest.skip("the CPU kernels were not compiled")
