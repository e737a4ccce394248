"""Each compiled CPU kernel against its PyTorch definition, on awkward shapes."""

import numpy as np
import pytest
import torch

import torchest_kernels as kernels
from tests.kernels import operators
from tests.kernels.operators import Inputs, assert_same
from torchest_kernels import native

pytestmark = pytest.mark.skipif(
    native.library() is None, reason="the CPU kernels were not compiled"
)

CPU = torch.device("cpu")
SHAPES = operators.SMALL_SHAPES | operators.LARGE_SHAPES


@pytest.fixture(params=[torch.float64, torch.float32], ids=str)
def compare(request, monkeypatch):
    def run(operator, shape):
        compiled = operator(Inputs(*shape, request.param, CPU))
        with monkeypatch.context() as patch:
            patch.setattr(native, "library", lambda: None)
            defined = operator(Inputs(*shape, request.param, CPU))
        assert_same(compiled, defined, request.param)

    return run


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("operator", operators.ALL)
def test_operator(compare, operator, shape):
    compare(operator, SHAPES[shape])


def test_count_and_gather(compare):
    def both(given):
        codes, values = given.codes(50), given.random(3, given.n)
        return [kernels.segment_count(codes, 51), kernels.gather(values[:, ::2], codes)]

    compare(both, (100_003, [], 1))


@pytest.mark.parametrize("shape", [name for name, shape in SHAPES.items() if shape[1]])
def test_schur_complement(compare, shape):
    def dense(given):
        layout, weights = given.layout, given.random(2, given.n).relu()
        dummies = torch.eye(layout.n_levels, dtype=torch.float64)
        product = kernels.within(layout, None, weights[0].double(), table=dummies, by_level=True)
        matrix = kernels.schur_complement(layout, weights[0]).toarray()
        np.testing.assert_allclose(matrix, product.by_level, atol=1e-8)
        return [torch.tensor(kernels.schur_complement(layout, weights).toarray())]

    compare(dense, SHAPES[shape])


def test_exp_is_accurate_over_its_whole_range():
    index = torch.linspace(-350, 709, 200_001, dtype=torch.float64)
    layout = kernels.Layout(len(index), index.device)
    mean = kernels.poisson_terms(layout, index, torch.ones_like(index), None).curvature
    torch.testing.assert_close(mean, index.exp(), rtol=5e-16, atol=0)
    assert not kernels.poisson_terms(
        layout, index + 1, torch.ones_like(index), None
    ).loglik.isfinite()


def test_sums_do_not_depend_on_the_number_of_threads():
    columns = Inputs(1, [], 1, torch.float64, CPU).random(4, 100_000)
    results = []
    for threads in (3, 1):
        torch.set_num_threads(threads)
        results.append(
            kernels.within(kernels.Layout(100_000, columns.device), columns, None, gram=True)
        )
    assert torch.equal(results[0].gram, results[1].gram)
