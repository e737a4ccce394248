"""A Triton kernel that is missing or wrong gives way to its definition, with one warning."""

import sys
from types import SimpleNamespace

import pytest
import torch

import torchest as te
from tests.device.simulated import simulated_gpu
from tests.support import assert_close, panel
from torchest_kernels import fused, segment_sum

CPU = torch.device("cpu")


@pytest.fixture
def install(monkeypatch):
    """Put a stand-in for the Triton kernels on the CPU, none of them checked yet."""

    def run(module):
        monkeypatch.setattr(fused, "DEVICE_TYPE", "cpu")
        monkeypatch.setitem(sys.modules, "torchest_kernels.gpu", module)

    monkeypatch.setattr(fused, "_faults", {})
    monkeypatch.setattr(fused, "_warned", set())
    return run


def right(values, codes, size, factor, shape):
    totals = values.new_zeros((*shape, size), dtype=torch.float64)
    return totals.index_add_(-1, codes, values.double() * (1 if factor is None else factor))


def wrong(*arguments):
    return right(*arguments) * (1 + 1e-9)


def not_a_number(*arguments):
    return right(*arguments) * torch.nan


def broken(*arguments):
    raise RuntimeError("no compiler")


def broken_on_other_shapes(values, *others):
    return right(values, *others) if values.ndim == 2 else broken()


def total(values=None):
    values = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64) if values is None else values
    return segment_sum(values, torch.tensor([0, 1, 1]), 2)


@pytest.mark.parametrize("kernel", [wrong, not_a_number, broken, broken_on_other_shapes])
def test_a_bad_kernel_is_replaced(install, kernel):
    install(SimpleNamespace(segment_sum=kernel))
    with pytest.warns(RuntimeWarning, match="segment_sum (disagrees|failed)") as caught:
        assert total().tolist() == total().tolist() == [1, 6]
    assert len(caught) == 1


def test_a_good_kernel_is_checked_once_and_not_used_under_autograd(install):
    calls = []
    install(SimpleNamespace(segment_sum=lambda *given: calls.append(0) or right(*given)))
    assert total().tolist() == total().tolist() == [1, 6]
    assert len(calls) == 3
    values = torch.ones(3, dtype=torch.float64, requires_grad=True)
    assert total(values).requires_grad
    assert torch.func.jacrev(total)(values.detach()).tolist() == [[1, 0, 0], [0, 1, 1]]
    assert len(calls) == 3


def test_running_out_of_memory_does_not_condemn_a_kernel(install):
    def full(*arguments):
        raise torch.OutOfMemoryError

    module = SimpleNamespace(segment_sum=full)
    install(module)
    with pytest.raises(torch.OutOfMemoryError):
        total()
    module.segment_sum = right
    assert fused.fault("segment_sum", CPU, torch.float64) is None


def test_without_triton_fits_run_with_one_warning(install):
    def fit(dtype):
        return te.fepois("positive ~ x1 | unit + year", panel(), device="cpu", dtype=dtype).tidy()

    expected = fit(torch.float64)
    install(None)
    with pytest.warns(RuntimeWarning, match="Triton cannot be loaded") as caught:
        assert_close(fit(torch.float64), expected)
        fit(torch.float32)
    assert len(caught) == 1


def test_info_names_the_kernels_in_use(install, kernels, request):
    is_compiled = request.node.callspec.params["kernels"] == "compiled"
    gpu = torch.device("cuda", 0)
    for name in fused.NAMES:
        fused._faults[gpu, name, torch.float64] = fused._faults[gpu, name, torch.float32] = None
    fused._faults[gpu, "within", torch.float32] = "within failed"
    with simulated_gpu():
        info = te.info()
    assert (info.kernels["cpu"]["within"] == "C++") == is_compiled
    assert info.kernels["cuda:0"]["segment_sum"] == "Triton"
    assert "float64: Triton; float32: PyTorch (within failed)" in str(info)
