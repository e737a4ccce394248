"""Intervals and tests from draws, against their definitions and SciPy."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchest as te
from tests.properties.test_bootstrap import resample
from tests.support import PLAIN, assert_close, panel

DF = panel()
FORMULA = "count ~ x1 + x2 | unit + year"


@pytest.fixture(scope="module")
def boot():
    return te.fepois(FORMULA, DF).bootstrap(499, seed=0)


def test_moments_and_simple_intervals(boot):
    draws, estimate = boot.draws, boot.coef()
    assert_close(boot.se(), draws.std())
    assert_close(boot.vcov(), draws.cov())
    assert_close(boot.confint(0.1), draws.quantile([0.05, 0.95]).T)
    assert_close(boot.confint(method="basic"), (2 * estimate - draws.quantile([0.975, 0.025])).T)
    assert list(boot.tidy()) == ["Estimate", "Std. Error", "Pr(>|t|)", "2.5%", "97.5%"]


def test_bca_matches_scipy():
    """For a mean, the jackknife's acceleration equals the influence function's."""
    values = DF["positive"].to_numpy()[:40] ** 2
    boot = te.feols("y ~ 1", pd.DataFrame({"y": values})).bootstrap(999, seed=0)
    earlier = SimpleNamespace(bootstrap_distribution=boot.draws["Intercept"].to_numpy())
    expected = stats.bootstrap((values,), np.mean, n_resamples=0, bootstrap_result=earlier)
    assert_close(boot.confint(method="bca").iloc[0], expected.confidence_interval)


def test_studentized_uses_each_draws_own_clustered_error():
    fit = te.fepois(FORMULA, DF, ssc=PLAIN)
    weights = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), 12)
    fits = [te.fepois(FORMULA, resample(DF, "unit", pd.Series(w)), ssc=PLAIN) for w in weights]

    def ratio(fit):
        a, b = fit.coef()
        gradient = np.array([1 / b, -a / b**2])
        return a / b, np.sqrt(gradient @ fit.vcov() @ gradient)

    boot, (estimate, error) = fit.bootstrap(weights=weights), ratio(fit)
    t = np.array([(other.coef() - fit.coef()) / other.se() for other in fits])
    bounds = fit.coef().to_numpy() - fit.se().to_numpy() * np.quantile(t, [0.9, 0.1], axis=0)
    assert_close(boot.confint(0.2, method="studentized"), bounds.T, rtol=1e-6)
    margin = np.quantile(np.abs(t).max(1), 0.8) * fit.se()
    assert_close(boot.bands(0.2, studentized=True)["90.0%"], fit.coef() + margin, rtol=1e-6)
    t = [(value - estimate) / own for value, own in map(ratio, fits)]
    found = boot.transform("x1 / x2").confint(0.2, method="studentized").iloc[0]
    assert_close(found, estimate - error * np.quantile(t, [0.9, 0.1]), rtol=1e-6)


@pytest.mark.parametrize("method", ["percentile", "basic", "studentized", "bca"])
def test_p_values_invert_the_intervals(boot, method):
    for _, edge in boot.confint(0.1, method=method).items():
        assert_close(boot.pvalue(edge, method=method), 0.1, rtol=0, atol=0.008)


def test_bands_hold_all_coefficients_at_once(boot):
    bands = boot.bands(0.1)
    inside = (boot.draws >= bands["5.0%"]) & (boot.draws <= bands["95.0%"])
    assert_close(inside.all(axis=1).mean(), 0.9, rtol=0, atol=0.003)
    assert (inside.mean() > 0.92).all()


def test_functions_of_the_coefficients(boot):
    expected = np.exp(boot.draws["x1"]) - 1
    by_text = boot.transform(["exp(x1) - 1", "x2"])
    by_function = boot.transform(lambda b: np.exp(b["x1"]) - 1)
    named = boot.transform(lambda b: {"growth": np.exp(b["x1"])}).transform("growth - 1")
    for result in (by_text, by_function, named):
        assert_close(result.draws.iloc[:, 0], expected)
        assert_close(result.coef().iloc[0], np.exp(boot.coef()["x1"]) - 1)
        # BCa respects monotone transformations, up to interpolation between draws.
        bounds = np.exp(boot.confint(method="bca").loc["x1"]) - 1
        assert_close(result.confint(method="bca").iloc[0], bounds, rtol=1e-5)
    with pytest.raises(te.InputError, match="one row for each row"):
        boot.transform(lambda b: b.mean().mean())


def test_draws_where_a_function_is_undefined_are_reported(boot):
    cut = boot.coef()["x1"] - boot.se()["x1"]
    with pytest.warns(te.TorchestWarning, match="undefined"):
        result = boot.transform(lambda b: np.log(b["x1"] - cut))
    assert result.failed == {"undefined": (boot.draws["x1"] <= cut).sum()}


@pytest.mark.parametrize(
    ("instruments", "rejects"), [("z1 + z2 + z3", False), ("z1 + z2 + x1", True)]
)
def test_overidentification_draws_are_recentred(instruments, rejects):
    df = panel(units=300)
    df["linear"] -= (not rejects) * 0.4 * df["x1"]
    fit = te.feols(f"linear ~ x2 + d2 | unit | d1 ~ {instruments}", df)
    test, asymptotic = fit.bootstrap(299, seed=0).overid(), fit.overid()
    assert test.statistic == asymptotic.statistic
    assert abs(test.pvalue - asymptotic.pvalue) < (0.01 if rejects else 0.1)
    assert (test.pvalue < 0.01) == rejects
