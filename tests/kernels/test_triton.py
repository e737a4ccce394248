"""The Triton kernels against their definitions: interpreted, or on a GPU with `--device cuda`."""

import mmap
from contextlib import contextmanager
from itertools import product

import numpy as np
import pytest
import torch

import torchest as te
import torchest_kernels as kernels
from tests.kernels import operators
from tests.kernels.operators import LARGE_SHAPES, SMALL_SHAPES, Inputs, assert_same
from tests.support import assert_close, panel
from torchest_kernels import fused, native

pytest.importorskip("triton")

SHAPES = SMALL_SHAPES | LARGE_SHAPES


def pytest_generate_tests(metafunc):
    """A GPU gets every shape in both precisions, and the slow interpreter a selection."""
    if "shape" in metafunc.fixturenames:
        pairs = [(shape, torch.float64) for shape in SMALL_SHAPES]
        pairs += [(shape, torch.float32) for shape in ("one row", "ragged")]
        if metafunc.config.getoption("device") == "cuda":
            pairs = list(product(SHAPES, [torch.float64, torch.float32]))
        metafunc.parametrize(("shape", "dtype"), pairs, ids=str)


@pytest.fixture
def on_triton(monkeypatch, device):
    """In this context operators run their kernels, with no check and nothing to fall back on."""
    monkeypatch.setattr(native, "library", lambda: None)
    if device.type == "cpu":
        _patch_language_once_a_launch(monkeypatch)

    @contextmanager
    def turn(is_on=True):
        token = fused._TURN.set(is_on)
        # NumPy warns about lanes whose results are masked out.
        with monkeypatch.context() as patch, np.errstate(all="ignore"):
            patch.setattr(fused, "DEVICE_TYPE", device.type)
            try:
                yield
            finally:
                fused._TURN.reset(token)

    return turn


def _patch_language_once_a_launch(monkeypatch):
    """The interpreter repeats its set-up for each nested call, which is most of its time."""
    from triton.runtime import interpreter

    original, seen = interpreter._patch_lang, set()

    def patch(function):
        if function.__name__.endswith("_kernel"):
            seen.clear()
        elif function.__module__ in seen or function.__module__.startswith("torchest"):
            return None
        seen.add(function.__module__)
        return original(function)

    monkeypatch.setattr(interpreter, "_patch_lang", patch)


@pytest.mark.parametrize("operator", operators.ALL)
def test_operator(on_triton, device, operator, shape, dtype):
    arguments = (*SHAPES[shape], dtype, device)
    with on_triton():
        got = operator(Inputs(*arguments))
    with on_triton(False):
        assert_same(got, operator(Inputs(*arguments)), dtype)


@pytest.mark.parametrize("operator", operators.ALL)
def test_every_run_gives_the_same_bits(on_triton, device, operator):
    shape = LARGE_SHAPES["dense and ragged"] if device.type == "cuda" else ([2, 9], [3], 2)
    with on_triton():
        first, second = (operator(Inputs(*shape, torch.float32, device)) for _ in range(2))
    assert all(map(torch.equal, first, second))


def test_a_whole_fit_and_its_bootstrap(on_triton, device):
    def run():
        fit = te.fepois("count ~ x1 + x2 | unit + year", panel(8, 3), device=device)
        draws = fit.bootstrap(3, method="bayesian", seed=0).draws
        return np.vstack([fit.coef(), fit.se(), draws])

    with on_triton():
        got = run()
    with on_triton(False):
        assert_close(got, run())


def test_float32_products_beyond_float32s_range(on_triton, device):
    given = Inputs(200, [], 3, torch.float32, device)
    scale = torch.tensor([[1e-25], [1], [1e25]], device=device)
    columns = given.random(3, 200) * scale
    with on_triton():
        got = kernels.within(given.layout, columns, None, gram=True).gram
    expected = columns.double() @ columns.double().T
    assert ((got - expected).abs() < 1e-4 * scale.double() * scale.T).all()


def test_changed_codes_are_sorted_again(on_triton, device):
    codes, values = torch.tensor([0, 1, 1], device=device), torch.ones(3, device=device)
    with on_triton():
        assert kernels.segment_sum(values, codes, 2).tolist() == [1, 2]
        codes[1] = 0
        assert kernels.segment_sum(values, codes, 2).tolist() == [2, 1]


def test_offsets_beyond_32_bits(on_triton, device):
    """The stride fits in 32 bits and twice the stride does not. Only three pages are touched."""
    stride, given = (1 << 30) + 16, Inputs([3, 4], [2], 3, torch.float32, device)
    size = 2 * stride + given.n
    try:
        if device.type == "cuda":
            memory = torch.empty(size, device=device)
        else:
            memory = torch.frombuffer(mmap.mmap(-1, 4 * size), dtype=torch.float32)
    except (OSError, torch.OutOfMemoryError):
        pytest.skip("needs 8 GB of address space")
    near, theta = given.random(3, given.n), given.random(7).double()
    far = memory.as_strided(near.shape, (stride, 1)).copy_(near)

    def run(x):
        layout, ones = given.layout, torch.ones(given.n, device=device)
        draws = (layout.units, theta[None, :2].abs(), theta[None, :5])
        return [
            kernels.linear_index(layout, x, theta),
            kernels.poisson_terms(layout, x, ones, None).loglik,
            kernels.poisson_scores(layout, x, ones, None, ones, *draws),
            kernels.segment_sum(x, layout.units, 2),
            kernels.within(layout, x, None, gram=True, out=x).gram,
            x.contiguous(),
        ]

    with on_triton():
        got = run(far)
    assert_same(got, run(near), torch.float32)


@pytest.mark.parametrize("name", fused.NAMES)
def test_the_first_use_check_passes(on_triton, monkeypatch, device, name):
    monkeypatch.setattr(fused, "_faults", {})
    with on_triton(None):
        assert fused.fault(name, device, torch.float64) is None


@pytest.mark.parametrize(("capability", "dtype"), [(80, "float32"), (90, "float64")])
def test_kernels_compile_without_atomics_or_tf32(capability, dtype):
    from tests.kernels.build_for_gpu import build_and_check

    built = {entry["job"].split()[0] for entry in build_and_check(capability, dtype)}
    assert built == {f"_{k}_kernel" for k in ("sum", "cross", "centre", "index", "terms")}
