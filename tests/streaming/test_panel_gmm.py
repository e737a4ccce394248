"""`panel_gmm` from a stream equals `panel_gmm` in memory."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import softplus

import torchest as te
from benchmarks.data import feedback_panel
from tests.streaming.compare import assert_same_fit, write_files
from tests.support import assert_close, quiet


@pytest.fixture(scope="module")
def frame():
    """Early units lack the last period, late ones the first, and a block has no pair at all."""
    rng = np.random.default_rng(0)
    frame = feedback_panel(400, 6)
    unit, year = frame["unit"], frame["year"]
    frame = frame.assign(
        z=rng.normal(size=len(frame)),
        late=(unit > 300) * rng.normal(size=len(frame)),
        twice=2 * frame["x"],
        size=np.exp(frame["x"]),
        state=unit % 40,
        w=1.0 + unit % 3,
    )
    keep = ((unit > 150) | (year < 5)) & ((unit < 250) | (year > 0))
    frame = frame[keep & (rng.random(len(unit)) < 0.95)]
    alone = frame.iloc[np.zeros(1500, dtype=int)].assign(unit=np.arange(1000, 2500))
    return pd.concat([frame, alone], ignore_index=True)


CASES = {
    "default": ("y ~ x", {}),
    "year effects": ("y ~ x + late + twice | year", {"windmeijer": True, "max_lag": 2}),
    "collapsed": ("y ~ x + l(z) | year", {"collapse": True, "exogenous": ["z"], "steps": 1}),
    "chamberlain": ("y ~ x", {"transform": "chamberlain", "steps": "cue", "instruments": ["z"]}),
    "feedback": ("y ~ x", {"feedback": 1, "weights": "w", "steps": "update"}),
    "frequency": ("y ~ x", {"weights": "w", "weights_type": "fweights", "endogenous": ["x"]}),
    "split clusters": ("y ~ x", {"vcov": {"CRV1": "state"}, "max_lag": 2}),
    "fitted": ("y ~ x", {"fitted_instruments": True, "max_lag": 1}),
    "own mean": ("y ~ x", {"mean": lambda x, b: softplus(1 + x @ b), "max_lag": 1}),
}


def both(case, frame, source):
    formula, options = CASES[case]
    with quiet():
        return [
            te.panel_gmm(formula, data, panel=("unit", "year"), **options)
            for data in (source, frame)
        ]


@pytest.mark.parametrize("case", CASES)
def test_equals_the_fit_in_memory(case, frame, tmp_path):
    fit, expected = both(case, frame, te.stream(write_files(frame, tmp_path, 1), block_rows=900))
    assert_same_fit(fit, expected, 1e-7)
    assert_close(fit.overid().statistic, expected.overid().statistic, 1e-7)
    assert str(fit).split("Variance")[0] == str(expected).split("Variance")[0]


@pytest.mark.parametrize("case", ["default", "frequency", "split clusters", "fitted"])
def test_a_seed_gives_the_draws_that_it_gives_in_memory(case, frame):
    with torch.device("meta"):
        fits = both(case, frame, te.stream(frame, block_rows=1300))
        ours, theirs = (fit.bootstrap(8, seed=1) for fit in fits)
    assert_close(ours.draws, theirs.draws, 1e-7)
    assert_close(*(boot.confint(method="studentized") for boot in (ours, theirs)), 1e-6)
