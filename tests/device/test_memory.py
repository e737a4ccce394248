"""Blocks follow a GPU's free memory, and halve when it runs out."""

import pytest
import torch

import torchest as te
from tests.device.simulated import GPU, simulated_gpu
from tests.support import assert_close, panel
from torchest.inference.bootstrap.samplers import Reweighting
from torchest.models.glm import objective
from torchest_kernels import budget, halving, row_blocks


def test_blocks_follow_free_memory():
    sizes = []
    with simulated_gpu() as log:
        for log.free_bytes in (0, 1 << 28, (1 << 28) + 999, 1 << 30, 1 << 40):
            sizes.append(row_blocks(10**8, GPU)[0].stop)
    assert sizes == [256, 1 << 17, 1 << 17, 1 << 19, 1 << 21]


def test_only_the_outermost_call_repeats_and_nothing_is_left_changed():
    cpu, seen = torch.device("cpu"), []

    @halving
    def inner(limit):
        seen.append(budget.block_rows(cpu))
        if seen[-1] > limit:
            raise torch.OutOfMemoryError

    halving(lambda: [inner(9_000), inner(9_000)])()
    assert seen == [32_768, 16_384, 8_192, 8_192]
    with pytest.raises(torch.OutOfMemoryError, match="Smaller blocks did not help"):
        inner(1)
    assert budget.block_rows(cpu) == 32_768


def test_a_search_that_runs_out_of_memory_goes_on(monkeypatch):
    df, weighted_rows, refused = panel(200), objective.weighted_rows, []

    def in_little_memory(weights, index, rows):
        if rows.stop - rows.start > 600:
            refused.append(rows)
            raise torch.OutOfMemoryError
        return weighted_rows(weights, index, rows)

    def fit(device):
        return te.feglm("share ~ x1 | year", df, family="logit", device=device).tidy()

    expected = fit("cpu")
    monkeypatch.setattr(objective, "weighted_rows", in_little_memory)
    with simulated_gpu() as log:
        log.free_bytes = 1 << 22
        assert_close(fit("cuda"), expected)
    assert refused


def test_a_chunk_of_draws_that_runs_out_of_memory_is_split(monkeypatch):
    fit, draws = te.feols("linear ~ x1 | unit", panel()), Reweighting.draws
    expected = fit.bootstrap(20, seed=0).draws

    def in_little_memory(self, numbers):
        if len(numbers) > 6:
            raise torch.OutOfMemoryError
        return draws(self, numbers)

    monkeypatch.setattr(Reweighting, "draws", in_little_memory)
    assert_close(fit.bootstrap(20, seed=0).draws, expected)
