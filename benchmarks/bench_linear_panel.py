"""Random effects and first differences on a million rows, with clustered errors."""

from functools import cache

import linearmodels
import numpy as np
import pytest

import torchest
from benchmarks.data import count_panel, names, regressors

PEERS = {
    "random_effects": linearmodels.RandomEffects,
    "first_differences": linearmodels.FirstDifferenceOLS,
}


@cache
def data():
    return count_panel(100_000)


def ours(name):
    return getattr(torchest, name)(f"w ~ {regressors(10)}", data(), panel=("unit", "year"))


@pytest.mark.parametrize("name", PEERS)
def test_torchest(timed, name):
    assert timed(name, "torchest", lambda: ours(name)).converged


@pytest.mark.parametrize("name", PEERS)
def test_linearmodels(timed, name):
    frame = data().set_index(["unit", "year"]).assign(Intercept=1.0)
    columns = ["Intercept"] * (name == "random_effects") + names(10)

    def call():
        model = PEERS[name](frame["w"], frame[columns])
        fit = model.fit(cov_type="clustered", cluster_entity=True, debiased=False)
        return fit.params, fit.std_errors

    coef, se = timed(name, "linearmodels", call, rounds=1)
    np.testing.assert_allclose(ours(name).coef(), coef, atol=1e-6, rtol=0)
    np.testing.assert_allclose(ours(name).se(), se, rtol=1e-4)
