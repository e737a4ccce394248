"""LM, RESET and heteroskedasticity tests after 2SLS, against the textbook's regressions."""

from functools import partial

import numpy as np
import pytest
import torch

import torchest as te
from benchmarks.reference.instruments import (
    explained,
    n_less_ssr,
    n_r2,
    residual,
    stacked_influence,
)
from tests.support import assert_close

IV = "linear ~ x1 | d1 ~ z1 + z2"
TESTS = [
    partial(te.spec.omitted_variables, variables="x2 + kind"),
    partial(te.spec.lagrange_multiplier, restrictions="d1 + x1 = 1"),
    te.spec.reset,
    te.spec.breusch_pagan,
    te.spec.white,
]


def columns(df, names):
    return df.assign(one=1.0)[names.split()].to_numpy()


def lm_statistics(y, x1, x2, z):
    """(5.33), and its robust form."""
    fitted1, fitted2 = explained(x1, z), explained(x2, z)
    u = y - x1 @ np.linalg.lstsq(fitted1, y, rcond=None)[0]
    return n_r2(u, np.hstack([fitted1, fitted2])), n_less_ssr(
        residual(fitted2, fitted1) * u[:, None]
    )


def both_forms(test, *arguments, **options):
    return [test(*arguments, form=form, **options).statistic for form in ("classical", "robust")]


def test_omitted_exogenous_variables(df):
    x1, x2, z = (columns(df, x) for x in ("one x1 d1", "x2 z3", "one x1 z1 z2 x2 z3"))
    found = both_forms(te.spec.omitted_variables, te.feols(IV, df), "x2 + z3")
    assert_close(found, lm_statistics(df["linear"].to_numpy(), x1, x2, z))


def test_restrictions_on_endogenous_regressors(df):
    fit = te.feols("linear ~ x1 + x2 | d1 + d2 ~ z1 + z2 + z3", df)
    df["sum"] = df["x1"] + df["d1"]
    x1, x2, z = (columns(df, x) for x in ("one sum x2", "d1 d2", "one x1 x2 z1 z2 z3"))
    found = both_forms(te.spec.lagrange_multiplier, fit, "x1 = d1, d2 = -0.2")
    assert_close(found, lm_statistics((df["linear"] + 0.2 * df["d2"]).to_numpy(), x1, x2, z))


def test_reset_uses_the_first_stage(df):
    fit, x, z = te.feols(IV, df), columns(df, "one x1 d1"), columns(df, "one x1 z1 z2")
    df["f"] = explained(x, z) @ fit.coef().to_numpy()
    df["f"] -= df["f"].mean()
    powers = df[["f"]].to_numpy() ** [2, 3]
    expected = lm_statistics(df["linear"].to_numpy(), x, powers, np.hstack([z, powers]))
    assert_close(both_forms(te.spec.reset, fit), expected)
    wider = te.feols("linear ~ x1 + f^2 + f^3 | d1 ~ z1 + z2", df)
    assert_close(
        te.spec.reset(fit, form="F").pvalue, wider.wald(list(wider.coef().index[2:4])).pvalue
    )


@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "unit"}])
def test_least_squares_on_its_own_fitted_values(df, vcov):
    fit = te.feols("linear ~ x1 + d1", df, vcov=vcov)
    df["f"], df["g"] = fit.predict(), fit.predict() ** 2
    expected = te.feols("linear ~ x1 + d1 + g", df, vcov=vcov).pvalue()["g"]
    assert_close(te.spec.reset(fit, degree=2, form="F").pvalue, expected)
    squares = fit.resid().to_numpy() ** 2
    found = te.spec.white(fit, fitted=True, form="classical").statistic
    assert_close(found, n_r2(squares - squares.mean(), columns(df, "one f g")))


def test_heteroskedasticity(df):
    fit = te.feols("linear ~ x1 | d1 ~ z1", df)
    y, x, z = df["linear"].to_numpy(), columns(df, "one x1 d1"), columns(df, "one x1 z1")
    excess = fit.resid().to_numpy() ** 2 - np.mean(fit.resid() ** 2)
    centred = z[:, 1:] - z[:, 1:].mean(0)

    def equations(theta):
        u = y - x @ theta[:3]
        return np.hstack([z * u[:, None], centred * (u**2 - np.mean(u**2))[:, None] - theta[3:]])

    moments = centred.T @ excess / len(y)
    products = stacked_influence(equations, np.r_[fit.coef(), moments])[:, 3:] * len(y) + moments
    assert_close(both_forms(te.spec.breusch_pagan, fit), [n_r2(excess, z), n_less_ssr(products)])
    assert [te.spec.white(fit, fitted=fitted).df for fitted in (False, True)] == [5, 2]


@pytest.mark.parametrize("test", TESTS)
def test_frequency_weights_and_absorbed_effects(df, test):
    repeated = df.loc[df.index.repeat(df["frequency"].astype(int))].reset_index(drop=True)
    formula, weights = "linear ~ x1 | year | d1 ~ z1 + z2", {"weights": "frequency"}
    fit = te.feols(formula, df, vcov="hetero", weights_type="fweights", **weights)
    with torch.device("meta"):
        found = both_forms(test, fit)
    assert_close(found, both_forms(test, te.feols(formula, repeated, vcov="hetero")))


def test_analytic_weights_are_a_change_of_scale(df):
    names = ["linear", "x1", "d1", "z1", "z2", "one"]
    scaled = df.assign(one=1.0)[names].mul(df["weight"] ** 0.5, axis=0).assign(h=df["x2"])
    weighted, plain = (
        te.feols(IV, df, weights="weight"),
        te.feols("linear ~ 0 + one + x1 | d1 ~ z1 + z2", scaled),
    )
    assert_close(
        both_forms(te.spec.breusch_pagan, weighted, "x2"),
        both_forms(te.spec.breusch_pagan, plain, "h"),
    )


def test_refusals(df):
    fit = te.feols(IV, df)
    for test in (te.spec.omitted_variables, te.spec.breusch_pagan):
        with pytest.raises(te.InputError, match="must be exogenous"):
            test(fit, "d1^2")
    for form in ("F", "robust"):
        with pytest.raises(te.InputError, match="nothing to test"):
            te.spec.omitted_variables(fit, "I(2 * x1)", form=form)
    with pytest.raises(te.InputError, match="not linear"):
        te.spec.lagrange_multiplier(fit, "x1 * d1 = 1")
    with pytest.raises(te.InputError, match="so many effects"):
        te.spec.white(te.feols("linear ~ x1 | unit | d1 ~ z1", df))
    with pytest.raises(te.InputError, match="needs a fit from feols"):
        te.spec.reset(te.fepois("count ~ x1", df), form="F")
