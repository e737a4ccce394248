"""What the dynamic panel estimators refuse, warn about and report."""

import numpy as np
import pytest
import torch

import torchest as te
from benchmarks.dynamic_data import distributed_lag
from tests.dynamic.designs import PANEL
from tests.support import assert_close

BOTH = pytest.mark.parametrize("estimator", [te.panel_gmm, te.arellano_bond])


@pytest.fixture
def df():
    return distributed_lag(200).assign(size=lambda d: d["unit"] % 5, state=lambda d: d["unit"] % 4)


@BOTH
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + size", {}, "'size' is constant over time"),
        ("y ~ l(x, 5)", {}, "Too few periods.*'year'"),
        ("y ~ x", {"panel": None}, r"panel=\(unit, time\)"),
        ("y ~ x | state", {}, "not 'state'"),
        ("y ~ 1 | x ~ u", {}, "takes no `endogenous"),
        ("y ~ 1", {}, "no coefficient"),
        ("y ~ log(y * 0 + x)", {}, "infinite or undefined"),
        ("y ~ x", {"steps": 3}, "steps=3"),
        ("y ~ x", {"transform": "within"}, "transform='within'"),
        ("y ~ x", {"weights": "I(year + 1)"}, "constant within each 'unit'"),
        ("y ~ x", {"vcov": {"CRV1": "year"}}, "constant within each 'unit'"),
    ],
)
def test_both_refuse(estimator, df, formula, options, message):
    with pytest.raises(te.InputError, match=message):
        estimator(formula, df, **{"panel": PANEL} | options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"endogenous": ["x"], "transform": "chamberlain"}, "not valid with endogenous"),
        ("y ~ x", {"endogenous": ["xx"]}, "Did you mean 'x'"),
        ("y ~ x", {"endogenous": ["x"], "exogenous": ["x"]}, "both"),
        ("y ~ l(y, 1)", {"exogenous": ["l(y, 1)"]}, "built from the outcome"),
        ("y ~ x + log1p(y)", {}, "this period's outcome"),
        ("x ~ u", {}, "'x' must be nonnegative"),
        ("I(0 * y) ~ x", {}, "zero in every row"),
        ("y ~ x", {"max_lag": 0}, "max_lag=0"),
        ("y ~ x", {"instruments": {"u": (3, 1)}}, "first and last lag"),
        ("y ~ x", {"instruments": ["nothing"]}, "'nothing' is not in data"),
        ("y ~ x", {"start": {"alpha": 1}}, "'alpha', which is no parameter"),
        ("y ~ x", {"fitted_instruments": True, "steps": 1}, "steps=2"),
        ("y ~ x", {"outcome": lambda y, a: y.sum()}, "one value"),
        ("y ~ x", {"outcome": lambda y, a: y ** a[0], "start": {"a": 0}}, "same in every row"),
        ("y ~ x", {"outcome": lambda y, a: y, "start": {"a": 1}}, "do not determine 'a'"),
        (
            "y ~ x + l(x, 1)",
            {"endogenous": ["x"], "max_lag": 1, "collapse": True},
            "Too few instruments: 1 for the 2",
        ),
    ],
)
def test_panel_gmm_refuses(df, formula, options, message):
    with pytest.raises(te.InputError, match=message):
        te.panel_gmm(formula, df, panel=PANEL, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ l(y, 1) + x", {"gmm": {}}, "Too few instruments: 1 for the 2"),
        ("y ~ l(y, 1)", {"gmm": {"y": (9, None)}}, "Too few instruments: 0"),
        ("y ~ l(y, 1)", {"gmm": ["y"]}, "first and last lag"),
        ("y ~ y + x", {}, "both sides"),
    ],
)
def test_arellano_bond_refuses(df, formula, options, message):
    with pytest.raises(te.InputError, match=message):
        te.arellano_bond(formula, df, panel=PANEL, **options)


@BOTH
def test_more_instruments_than_units_or_clusters_warns(estimator, df):
    with pytest.warns(te.TorchestWarning, match=r"more instruments \(\d+\) than units \(8\)"):
        estimator("y ~ x", df[df["unit"] < 8], panel=PANEL, steps=1)
    with pytest.warns(te.TorchestWarning, match=r"than clusters \(4\)"):
        estimator("y ~ x", df, panel=PANEL, steps=1, vcov={"CRV1": "state"})


def test_a_system_identifies_what_is_constant_over_time(df):
    fit = te.arellano_bond("y ~ l(y, 1) + size", df, panel=PANEL, system=True)
    assert list(fit.coef().index) == ["Intercept", "l(y, 1)", "size"]


def test_residuals_that_collapse_are_not_a_solution(df):
    def vanishing(y, a):
        return torch.exp(a[0] * y)

    df.loc[0, "y"] = 500
    with pytest.raises(te.ConvergenceError, match="collapsed"):
        te.panel_gmm("y ~ x", df, panel=PANEL, outcome=vanishing, start={"a": 0.3})


def test_units_that_are_always_zero_stay_and_rows_are_accounted_for(df):
    df.loc[df["unit"] < 20, "y"] = 0
    fit = te.panel_gmm("y ~ x", df.drop(index=[2]), panel=PANEL)
    assert fit.statistics()["units"] == 200
    assert fit.nobs == 1000 - 2
    assert list(fit.dropped.rows["differenced-out"][:3]) == [0, 3, 6]
    ratio = df["y"] * np.exp(-fit.coef()["x"] * (df["x"] - df["x"].drop(index=2).mean()))
    assert_close(fit.resid(), ratio.diff()[fit.resid().index])


def test_serial_correlation_refuses(df):
    fit = te.arellano_bond("y ~ l(y, 1)", df, panel=PANEL)
    for order, message in ((0, "positive integer"), (4, "Too few periods"), (40, "Too few")):
        with pytest.raises(te.InputError, match=message):
            te.spec.serial_correlation(fit, order)
    assert "z = " in repr(te.spec.serial_correlation(fit, 1))
