"""Bootstraps beside loops over a peer, and the wild bootstrap beside pyfixest.

torchest's times include the first fit. A loop is timed on LOOP_DRAWS draws and scaled.
"""

from functools import cache, partial

import fereg
import numpy as np
import pyfixest
import pytest

import torchest
from benchmarks.data import count_panel, regressors
from benchmarks.measure import in_new_process

REPS, LOOP_DRAWS, WILD_REPS = 999, 30, 9_999
X = regressors(5)
FORMULAS = {"fepois": f"y ~ {X} | unit", "feols": f"w ~ {X} | unit"}


@cache
def data():
    return count_panel(10_000, k=5)


def resamples(frame, units):
    """Seeded counts by unit, and a function that turns one row of them into a data frame."""
    counts = np.random.default_rng(0).multinomial(units, np.full(units, 1 / units), LOOP_DRAWS)
    periods = len(frame) // units

    def rows_for(count):
        chosen = np.repeat(np.arange(units), count)
        rows = (chosen[:, None] * periods + np.arange(periods)).ravel()
        return frame.iloc[rows].assign(unit=np.repeat(np.arange(units), periods))

    return counts, rows_for


@pytest.mark.parametrize("estimator", FORMULAS)
def test_pairs(timed, estimator):
    def call():
        return getattr(torchest, estimator)(FORMULAS[estimator], data()).bootstrap(REPS, seed=0)

    assert not timed(f"pairs-{estimator}", "torchest", call, rounds=3).failed


@pytest.mark.parametrize("estimator", FORMULAS)
def test_pairs_by_loop(timed, estimator):
    counts, rows_for = resamples(data(), 10_000)
    refit = partial(getattr(fereg, estimator), FORMULAS[estimator], vcov="iid")

    def loop():
        return [refit(rows_for(count)).coef() for count in counts]

    draws = timed(f"pairs-{estimator}", "fereg loop", loop, rounds=2, scale=REPS / LOOP_DRAWS)
    fit = getattr(torchest, estimator)(FORMULAS[estimator], data())
    ours = fit.bootstrap(weights=counts[:, fit.fixef()["unit"].index]).draws
    np.testing.assert_allclose(ours, draws, atol=1e-7, rtol=0)


@pytest.mark.parametrize("library", [torchest, pyfixest], ids=lambda library: library.__name__)
@pytest.mark.parametrize("clusters", [50, 1_000])
def test_wild(timed, clusters, library):
    """The test alone, on a fitted model, for a coefficient whose true value is zero."""
    frame = data().assign(
        cluster=data()["unit"] % clusters, noise=np.sin(np.arange(100_000) ** 2.0)
    )
    formula, vcov = f"w ~ {X} + noise", {"CRV1": "cluster"}
    fit = library.feols(formula, frame, vcov=vcov)
    call = partial(fit.wildboottest, param="noise", reps=WILD_REPS, seed=1)
    rounds = 5 if library is torchest or clusters == 50 else 2
    result = timed(f"wild-{clusters}-clusters", library.__name__, call, rounds=rounds)
    pvalue = result.pvalue if library is torchest else result["Pr(>|t|)"]
    assert abs(pvalue - fit.pvalue()["noise"]) < 0.03


def prepare_large(reps):
    fit = torchest.fepois(FORMULAS["fepois"], count_panel(100_000, k=5))
    return partial(fit.bootstrap, reps, seed=0, progress=False)


def test_poisson_on_a_million_rows(note):
    for reps in (999, 9_999):
        seconds, peak = in_new_process(prepare_large, reps)
        note(f"{reps} Poisson draws on 1M rows: {seconds:.3g} s, extra memory {peak / 1e9:.2f} GB")
