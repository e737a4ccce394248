"""Each compiled kernel against its PyTorch definition, on awkward shapes."""

from dataclasses import astuple, is_dataclass

import numpy as np
import pytest
import torch

import torchest_kernels as kernels
from torchest.engine.effects import Effects
from torchest.engine.groups import Groups
from torchest_kernels import native

pytestmark = pytest.mark.skipif(
    native.library() is None, reason="the CPU kernels were not compiled"
)

# Unit lengths, the sizes of the other factors, and columns.
SHAPES = {
    "one row": ([1], [], 1),
    "no units": (40_003, [], 5),
    "one huge unit": ([40_000], [], 2),
    "ragged": ([1, 2, 2, 127, 128, 129, 700] + [3] * 200, [7], 13),
    "dense and ragged": ([5] * 8_000 + list(range(6, 60)), [30, 4], 3),
    "wide": ([4] * 90, [9, 3, 2], 130),
}


@pytest.fixture(params=[torch.float64, torch.float32], ids=str)
def random(request):
    rng = np.random.default_rng(0)
    return lambda *shape: torch.tensor(rng.normal(size=shape)).to(request.param)


@pytest.fixture(params=SHAPES)
def shape(request):
    lengths, sizes, columns = SHAPES[request.param]
    if isinstance(lengths, int):
        return Effects.none(lengths, torch.device("cpu")).layout, columns
    rng = np.random.default_rng(0)
    units = np.repeat(np.arange(len(lengths)), lengths)
    ids = [units, *(rng.integers(0, size, len(units)) for size in sizes)]
    return Effects.arrange([Groups.from_ids(torch.tensor(v)) for v in ids])[0].layout, columns


@pytest.fixture
def compare(monkeypatch, random):
    def run(call):
        fused = call()
        with monkeypatch.context() as patch:
            patch.setattr(native, "library", lambda: None)
            defined = call()
        tolerance = 1e-11 if random().dtype == torch.float64 else 1e-4
        for got, expected in zip(*(astuple(r) if is_dataclass(r) else r for r in (fused, defined))):
            size = float(expected.abs().max()) if expected.numel() else 0
            torch.testing.assert_close(got, expected, rtol=0, atol=tolerance * max(size, 1))

    return run


@pytest.mark.parametrize("batch", [(), (2, 1)])
def test_within(compare, random, shape, batch):
    layout, c = shape
    columns, last, weights = random(c, layout.n), random(layout.n), random(*batch, layout.n).relu()
    table = random(c + 1, layout.n_levels).double() if layout.n_levels else None
    wanted = {"gram": True, "by_level": True, "means": True}

    def everything():
        out = columns.new_empty((*batch, c + 1, layout.n))
        sums = kernels.within(layout, columns, weights, last=last, table=table, out=out, **wanted)
        return (*astuple(sums), out)

    compare(everything)
    compare(lambda: kernels.within(layout, columns, None, gram=True))
    if table is not None:
        compare(lambda: kernels.within(layout, None, weights, table=table, by_level=True))


def test_index_and_poisson_terms(compare, random, shape):
    layout, k = shape
    x, y, weights = random(k, layout.n) / k, random(layout.n).relu(), random(2, layout.n).relu()
    theta = random(2, k + layout.n_units + layout.n_levels).double() / 2
    compare(lambda: [kernels.linear_index(layout, x, theta, y)])
    index = kernels.linear_index(layout, x, theta).masked_fill(weights == 0, 1e30)
    compare(lambda: kernels.poisson_terms(layout, index, y, weights))


@pytest.mark.parametrize("draws", [1, 35])
def test_poisson_scores(compare, random, shape, draws):
    layout, k = shape
    x, y, weights, index = random(k, layout.n) / k, *random(3, layout.n).relu()
    clusters, multipliers = torch.arange(layout.n) // 3 % 11, random(draws, 11).relu().double()
    theta = random(draws, k + layout.n_levels).double() / 4
    compare(
        lambda: [kernels.poisson_scores(layout, x, y, weights, index, clusters, multipliers, theta)]
    )


def test_segment_sums_and_gather(compare, random):
    codes = torch.tensor(np.random.default_rng(0).integers(0, 50, 100_003))
    values, factor = random(3, len(codes)), random(2, len(codes))
    compare(
        lambda: [
            kernels.segment_sum(values, codes, 51, factor),
            kernels.segment_sum(values > 0, codes, 50),
        ]
    )
    compare(lambda: [kernels.segment_count(codes, 51), kernels.gather(values[:, ::2], codes)])


def test_schur_complement(compare, random, shape):
    layout, _ = shape
    if layout.n_levels:
        weights = random(2, layout.n).relu()
        compare(lambda: [torch.tensor(kernels.schur_complement(layout, weights).toarray())])
        dummies = torch.eye(layout.n_levels, dtype=torch.float64)
        product = kernels.within(layout, None, weights[0].double(), table=dummies, by_level=True)
        matrix = kernels.schur_complement(layout, weights[0]).toarray()
        np.testing.assert_allclose(matrix, product.by_level, atol=1e-8)


def test_exp_is_accurate_over_its_whole_range():
    index = torch.linspace(-350, 709, 200_001, dtype=torch.float64)
    layout = kernels.Layout(len(index), index.device)
    mean = kernels.poisson_terms(layout, index, torch.ones_like(index), None).curvature
    torch.testing.assert_close(mean, index.exp(), rtol=5e-16, atol=0)
    assert not kernels.poisson_terms(
        layout, index + 1, torch.ones_like(index), None
    ).loglik.isfinite()


def test_sums_do_not_depend_on_the_number_of_threads(random):
    columns = random(4, 100_000)
    results = []
    for threads in (3, 1):
        torch.set_num_threads(threads)
        results.append(
            kernels.within(kernels.Layout(100_000, columns.device), columns, None, gram=True)
        )
    assert torch.equal(results[0].gram, results[1].gram)
