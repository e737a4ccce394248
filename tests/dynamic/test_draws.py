"""A batch of reweighted fits equals separate fits on resampled units."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.dynamic.designs import DESIGNS, with_gaps
from tests.properties.test_bootstrap import resample
from tests.support import assert_close
from torchest.engine.groups import Groups

CASES = [(name, {}) for name in DESIGNS] + [
    ("Wooldridge", {"steps": "cue", "max_lag": 1}),
    ("4.2 distributed lag", {"steps": "iterated", "windmeijer": True, "time_effects": True}),
]


@pytest.mark.parametrize(("name", "options"), CASES)
def test_a_draw_redoes_every_step(name, options):
    design = DESIGNS[name]
    df = with_gaps(design.make(1500), 0.05).assign(state=0).sort_index()
    fit = design.fit(df, **options)
    ids = np.sort(df["unit"][fit.resid().index].unique())
    counts = np.random.default_rng(0).poisson(1.0, (2, len(ids)))
    fitted = fit._fitted
    with torch.device("meta"):
        weights = torch.tensor(counts, dtype=torch.float64, device="cpu")
        batch = fitted.model.reweighted(weights).fit(fitted.estimate)
        draws = fit.bootstrap(weights=counts).draws
    assert batch.converged.all()
    for j, times in enumerate(counts):
        separate = design.fit(resample(df, "unit", pd.Series(times, ids)), **options)
        assert_close(batch.coef[j], separate.coef(), rtol=1e-6)
        assert_close(draws.iloc[j], separate.coef(), rtol=1e-6)
        influence = batch.influence()[j] / weights[j].clamp_min(1).sqrt()
        assert_close(influence @ influence.mT, separate.vcov(), rtol=1e-5)
        if separate.statistics()["instruments"] > len(separate.coef()):
            assert_close(batch.overid["hansen"][j], separate.overid().statistic, rtol=1e-6)


@pytest.mark.parametrize("name", ["Wooldridge", "4.1 fitted instruments", "5.1 Euler", "system"])
def test_recentred_moments_hold_at_the_estimate(name):
    fitted = DESIGNS[name].fit(DESIGNS[name].make(800))._fitted
    model, estimate = fitted.model.recentred(fitted.estimate), fitted.estimate
    total, _ = model.moments.revised(estimate.first_coef).totals(estimate.coef, None)
    assert total.abs().max() < 1e-9
    weights = torch.tensor(np.random.default_rng(0).poisson(1.0, (40, 800)), dtype=torch.float64)
    draws = model.reweighted(weights).fit(estimate)
    assert draws.converged.all()
    assert 0.7 < draws.overid["hansen"].mean() / estimate.overid_df < 1.4


@pytest.mark.parametrize("units", [60, 3000])
@pytest.mark.parametrize("transform", ["wooldridge", "chamberlain"])
@pytest.mark.parametrize("name", ["Wooldridge", "4.2 distributed lag"])
def test_power_series_give_the_draws_that_passes_over_the_data_do(name, transform, units):
    """With few units the draws scatter beyond the series' reach, which must be noticed."""
    df = with_gaps(DESIGNS[name].make(units)).assign(weight=lambda d: 1 + d["unit"] % 2)
    fitted = DESIGNS[name].fit(df, transform=transform, weights="weight", max_lag=2)._fitted
    model, estimate, n = fitted.model, fitted.estimate, fitted.model.moments.n
    weights = torch.tensor(np.random.default_rng(0).poisson(1.0, (16, n)), dtype=torch.float64)
    resampler, exact = (
        model.resampler(estimate, Groups(torch.arange(n), n)),
        model.reweighted(weights),
    )
    expected = exact.fit(estimate).coef
    with torch.device("meta"):
        assert_close(resampler.refit(weights).coef, expected, rtol=1e-8)
    assert resampler.model.reweighted(weights).moments.series.covers(expected) == (units > 60)


def test_a_draw_without_data_fails_alone():
    fitted = DESIGNS["Wooldridge"].fit(DESIGNS["Wooldridge"].make(300))._fitted
    weights = torch.tensor([[1.0], [0.0]], dtype=torch.float64).expand(2, 300)
    batch = fitted.model.reweighted(weights).fit(fitted.estimate)
    assert batch.converged.tolist() == [True, False]
    assert_close(batch.coef[0], fitted.estimate.coef)
