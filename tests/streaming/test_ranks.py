"""Two gloo ranks on the loopback interface. `rank.py` is what each of them runs."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

import torchest as te
from tests.streaming.rank import FITS, data_for, results
from tests.support import assert_close, quiet

pytestmark = [
    pytest.mark.skipif(not dist.is_available(), reason="this PyTorch lacks torch.distributed"),
]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.streaming.rank", str(rank), str(folder)],
            cwd=Path(__file__).parents[2],
            env=os.environ | loopback,
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(2)]


def assert_equal_one_process(outcomes, name, data):
    with quiet():
        expected = results(name, data)
    for outcome in outcomes:
        assert list(outcome["coef"].index) == list(expected["coef"].index)
        for key, value in expected.items():
            assert_close(outcome[key], value, rtol=1e-10, atol=1e-14)


def test_ranks_with_their_own_units_equal_one_process(ranks):
    for name in FITS:
        # In memory, these two take shortcuts to their draws, and so stop at other last digits.
        data = te.stream(data_for(name)) if name in ("poisson", "gmm") else data_for(name)
        assert_equal_one_process([rank[name] for rank in ranks], name, data)


def test_ranks_that_share_out_the_draws_equal_one_process(ranks):
    assert_equal_one_process(
        [rank["split draws"] for rank in ranks], "poisson", data_for("poisson")
    )


def test_ranks_agree_on_a_seed_that_was_left_open(ranks):
    assert ranks[0]["unseeded"].equals(ranks[1]["unseeded"])


def test_a_newton_step_exchanges_the_bytes_that_the_manual_says(ranks):
    c, levels = 3, 8
    step = 8 * ((c + levels) * (1 + c) + levels**2 + 1)
    assert ranks[0]["bytes"].count(step) >= 3
    assert max(ranks[0]["bytes"]) < 1.1 * step


def test_both_ranks_raise(ranks):
    expected = {
        "other fit": "InputError: .*have fitted different data",
        "other formula": "InputError: The ranks must agree on formula",
        "split unit": "60 levels of 'unit' are split: unit=0 has rows on ranks 0 and 1",
        "same file": "Ranks 0 and 1 both read .*all.parquet",
        "same frame": "Ranks 0 and 1 both read the same data frame",
        "no file": "InputError: .*gmm9.parquet' is no file",
        "bad rows": "InputError: .*'count' must be nonnegative",
        "crash": "MemoryError: no room",
    }
    for name, pattern in expected.items():
        assert all(re.search(pattern, rank[name]) for rank in ranks), [r[name] for r in ranks]
    assert ranks[0]["crash"].startswith("TorchestError: Rank 1 failed")


def test_a_rank_that_dies_makes_the_other_raise(ranks):
    assert "death" not in ranks[1]
    assert ranks[0]["death"].startswith("TorchestError: Rank 0 lost contact")
