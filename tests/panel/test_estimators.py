"""The linear panel estimators against their n by n definitions, on a shuffled panel with gaps."""

import numpy as np
import pandas as pd
import pytest

import torchest as te
from benchmarks.reference import linear_panel as reference
from benchmarks.reference import regression, variances
from benchmarks.reference.effects import indicator, with_dummies
from tests.support import PLAIN, assert_close, panel, quiet

PANEL = ("unit", "year")
DF = panel().sample(frac=1, random_state=0)
DF["y"] = DF["linear"] + np.sin(DF["unit"]) + 0.8 * np.cos(DF["unit"] * 7 + DF["year"] * 0.9)
Y, UNIT, YEAR = (DF[name].to_numpy() for name in ("y", "unit", "year"))
X = np.c_[np.ones(len(DF)), DF[["x1", "d1"]]]
SAME, DISTANCE = UNIT[:, None] == UNIT, np.abs(YEAR[:, None] - YEAR)
BALANCED = DF[DF.groupby("unit")["year"].transform("size") == 8].sort_values(["unit", "year"])


def assert_gls(fit, covariance, *, fixed=False, scaled=True):
    x = X[:, int(fixed) :]
    coef, bread, ssr, robust = reference.gls(Y, x, covariance, UNIT, fixed)
    dispersion = ssr / (len(Y) - x.shape[1] - 60 * fixed) if scaled else 1
    assert_close(fit.coef(), coef)
    assert_close(fit.vcov(), robust, rtol=1e-6)
    for ssc in (None, te.ssc()):
        assert_close(fit.with_vcov("iid", ssc=ssc).vcov(), dispersion * bread, rtol=1e-6)


@pytest.mark.parametrize(
    ("components", "formulas"),
    [("swamy_arora", reference.swamy_arora), ("pooled", reference.pooled_components)],
)
def test_random_effects(components, formulas):
    fit = te.random_effects("y ~ x1 + d1", DF, panel=("unit", None), components=components)
    errors, effect = formulas(Y, X, UNIT)
    assert_close(fit.statistics()[["sigma2_u", "sigma2_c"]], [errors, effect])
    assert_gls(fit, errors * np.eye(len(Y)) + effect * SAME)


def test_a_negative_variance_gives_pooled_least_squares():
    df = DF.assign(y=DF["x2"] - DF.groupby("unit")["x2"].transform("mean"))
    with pytest.warns(te.TorchestWarning, match="pooled least squares"):
        fit = te.random_effects("y ~ x1", df, panel=PANEL)
    assert_close(
        fit.tidy().iloc[:, :2], te.feols("y ~ x1", df, panel=PANEL, ssc=PLAIN).tidy().iloc[:, :2]
    )


@pytest.mark.parametrize("data", [DF, BALANCED], ids=["unbalanced", "balanced"])
def test_mundlak_reproduces_fixed_effects(data):
    fit = te.random_effects("y ~ x1 + d1 + state | year", data, panel=PANEL, mundlak=True)
    within = te.feols("y ~ x1 + d1 | unit + year", data, ssc=PLAIN)
    assert_close(fit.tidy().loc[["x1", "d1"]].iloc[:, :2], within.tidy().iloc[:, :2])
    assert {"mean(x1)", "mean(d1)"} <= set(fit.coef().index)
    assert "mean(state)" not in fit.coef().index


def test_between():
    fit, means = te.between("y ~ x1", DF, panel=PANEL), DF.groupby("unit")[["y", "x1"]].mean()
    expected = te.feols("y ~ x1", means, vcov="HC0")
    assert_close(fit.coef(), expected.coef())
    assert_close(fit.vcov(), expected.vcov())
    assert_close(fit.with_vcov("iid").vcov(), expected.with_vcov("iid").vcov())


@pytest.mark.parametrize(
    ("formula", "options", "differenced"),
    [
        ("y ~ x1 + d1 | unit", {}, "d(y) ~ 0 + d(x1) + d(d1)"),
        ("y ~ x1 | d1 ~ z1 + z2", {"intercept": True}, "d(y) ~ d(x1) | d(d1) ~ d(z1) + d(z2)"),
        ("y ~ x1 | d1 ~ z1", {"difference_instruments": False}, "d(y) ~ 0 + d(x1) | d(d1) ~ z1"),
        ("y ~ x1 | year", {}, "d(y) ~ d(x1) | year"),
    ],
)
def test_first_differences(formula, options, differenced):
    fit = te.first_differences(formula, DF, panel=PANEL, **options)
    expected = te.feols(differenced, DF, panel=PANEL, ssc=PLAIN)
    assert fit.nobs == expected.nobs
    assert_close(fit.resid(), expected.resid(), atol=1e-10)
    for ours, theirs in (
        (fit, expected),
        (fit.with_vcov("iid"), expected.with_vcov("iid", ssc=te.ssc())),
    ):
        assert_close(ours.tidy().loc["x1"].iloc[:3], theirs.tidy().loc["d(x1)"].iloc[:3])


def first_residual(effects):
    if effects != "fixed":
        return reference.least_squares_residual(Y, X)
    return Y - X[:, 1:] @ regression.least_squares(Y, X[:, 1:], effects=[UNIT]).coef


@pytest.mark.parametrize("effects", [None, "random", "fixed"])
def test_ar1_gls(effects):
    fit = te.panel_gls("y ~ x1 + d1", DF, panel=PANEL, covariance="ar1", effects=effects)
    v = first_residual(effects)
    later, earlier = np.nonzero(SAME & (YEAR[:, None] - YEAR == 1))
    rho = v[later] @ v[earlier] / (v[earlier] @ v[earlier])
    near, far = (((v[:, None] - v) ** 2)[SAME & (gap == DISTANCE)].mean() for gap in (1, 2))
    rho = rho if effects is None else far / near - 1
    errors = near / (2 * (1 - rho))
    effect = (v @ v / len(v) - errors) * (effects == "random")
    assert 0.05 < fit.statistics()["rho"] < 0.9
    assert_close(fit.statistics()["rho"], rho)
    assert_gls(fit, SAME * (errors * rho**DISTANCE + effect), fixed=effects == "fixed")


def test_unrestricted_gls():
    residuals = pd.Series(first_residual(None), [UNIT, YEAR]).unstack()
    present, filled = residuals.notna().to_numpy(float), residuals.fillna(0).to_numpy()
    covariance = filled.T @ filled / (present.T @ present)
    fit = te.panel_gls("y ~ x1 + d1", DF, panel=PANEL)
    assert_gls(fit, SAME * covariance[YEAR - 2000][:, YEAR - 2000], scaled=False)


@pytest.mark.parametrize(
    "transform", [np.eye(8)[:-1] - 1 / 8, np.diff(np.eye(8), axis=0)], ids=["fe", "fd"]
)
def test_fixed_effects_gls_is_the_textbooks_when_balanced(transform):
    y, x1, d1 = (
        BALANCED[name].to_numpy().reshape(-1, 8) @ transform.T for name in ("y", "x1", "d1")
    )
    first = te.feols("y ~ x1 + d1 | unit", BALANCED).coef()
    u = y - first["x1"] * x1 - first["d1"] * d1
    covariance, units = np.kron(np.eye(len(u)), u.T @ u / len(u)), np.repeat(np.arange(len(u)), 7)
    coef, bread, _, robust = reference.gls(
        y.ravel(), np.c_[x1.ravel(), d1.ravel()], covariance, units
    )
    with pytest.warns(te.TorchestWarning, match="'state': collinear"):
        fit = te.panel_gls("y ~ x1 + state + d1", BALANCED, panel=PANEL, effects="fixed")
    assert_close(fit.coef(), coef)
    assert_close(fit.vcov(), robust, rtol=1e-6)
    assert_close(fit.with_vcov("iid").vcov(), bread, rtol=1e-6)


@pytest.mark.parametrize("correlated", [True, False])
def test_chamberlain_gmm(correlated):
    df = panel(units=200, periods=3)
    with quiet():
        fit = te.chamberlain("linear ~ x1 + state", df, panel=PANEL, correlated=correlated)
    df = df.loc[fit.resid().index]
    wide = df.pivot(index="unit", columns="year", values="x1").fillna(0).loc[df["unit"]].to_numpy()
    x = np.c_[np.ones(len(df)), df[["x1", "state"]], wide[:, : 3 * correlated]]
    each = np.c_[np.ones(len(df)), df["state"], wide]
    z = (indicator(df["year"]).toarray()[:, :, None] * each[:, None]).reshape(len(df), -1)
    y, units = df["linear"].to_numpy(), indicator(df["unit"])
    moments = units.T @ (z * (y - x @ regression.least_squares(y, x, z).coef)[:, None])
    weight, zx = np.linalg.inv(moments.T @ moments), z.T @ x
    variance = np.linalg.inv(zx.T @ weight @ zx)
    coef = variance @ zx.T @ weight @ z.T @ y
    total = z.T @ (y - x @ coef)
    assert_close(fit.coef(), coef)
    assert_close(fit.vcov(), variance, rtol=1e-6)
    assert_close(
        [fit.overid().statistic, fit.overid().df], [total @ weight @ total, 15 - x.shape[1]]
    )


def test_chamberlain_least_squares_is_fixed_effects():
    with pytest.warns(te.TorchestWarning, match="lack one of the 8 periods"):
        fit = te.chamberlain("y ~ x1", DF, panel=PANEL, method="ols")
    assert list(fit.coef().index[:3]) == ["Intercept", "x1", "x1@2000"]
    assert_close(fit.coef()["x1"], te.feols("y ~ x1 | unit", BALANCED).coef())
    built = BALANCED.join(
        BALANCED.pivot(index="unit", columns="year", values="x1").add_prefix("t"), on="unit"
    )
    formula = "y ~ x1 + " + " + ".join(f"t{year}" for year in range(2000, 2008))
    expected = te.panel_gls(formula, built, panel=PANEL).tidy()
    assert_close(te.chamberlain("y ~ x1", BALANCED, panel=PANEL, method="gls").tidy(), expected)


@pytest.mark.parametrize(
    ("effects", "slopes", "plain"),
    [
        ("unit[year]", [("unit", "year")], []),
        ("year + unit[z1, z2]", [("unit", "z1"), ("unit", "z2")], ["year"]),
        ("unit[z1] + firm[z2]", [("unit", "z1"), ("firm", "z2")], ["firm"]),
    ],
)
@pytest.mark.parametrize("instruments", ["", " | d1 ~ z3"], ids=["ols", "2sls"])
def test_varying_slopes_equal_interacted_dummies(effects, slopes, plain, instruments):
    fit = te.feols(f"y ~ x1 | {effects}{instruments}", DF, weights="weight", vcov="iid")
    interacted = [
        indicator(DF[ids]).toarray() * (DF[[x]] - DF[x].mean()).to_numpy() for ids, x in slopes
    ]
    controls = with_dummies(np.hstack(interacted), [DF[name] for name in ("unit", *plain)])
    x, z = (np.c_[DF[["x1", name][: 1 + bool(instruments)]], controls] for name in ("d1", "z3"))
    result, k = regression.least_squares(Y, x, z, weights=DF["weight"].to_numpy()), len(fit.coef())
    assert_close(fit.coef(), result.coef[:k])
    assert_close(
        fit.vcov(), result.bread[:k, :k] * result.pearson / (len(Y) - x.shape[1]), rtol=1e-6
    )
    clustered = fit.with_vcov({"CRV1": "unit"}, ssc=PLAIN).vcov()
    assert_close(clustered, variances.clustered(result, UNIT)[:k, :k], rtol=1e-6)
    assert_close(fit.predict(DF), result.mean, atol=1e-7)


def test_mean_slopes():
    df = DF[(DF["unit"] > 0) | (DF["year"] == DF.loc[DF["unit"] == 0, "year"].min())]
    fit = te.mean_slopes("y ~ x1 | unit[z1]", df)
    assert list(fit.coef().index) == ["x1", "mean(unit)", "mean(unit[z1])"]
    assert list(fit.dropped.rows["too few periods"]) == list(df.index[df["unit"] == 0])
    df = df[df["unit"] > 0]
    dummies = indicator(df["unit"]).toarray()
    z, x, y = (
        np.c_[dummies, dummies * df[["z1"]].to_numpy()],
        df["x1"].to_numpy(),
        df["y"].to_numpy(),
    )
    within = regression.least_squares(y, np.c_[x, z])
    of_beta = dummies.T @ within.scores @ within.bread[0]
    own, feedback = (
        within.coef[1:].reshape(2, -1),
        np.linalg.lstsq(z, x, rcond=None)[0].reshape(2, -1).mean(1),
    )
    influence = np.vstack(
        [of_beta, (own - own.mean(1, keepdims=True)) / 59 - np.outer(feedback, of_beta)]
    )
    assert_close(fit.coef(), [within.coef[0], *own.mean(1)])
    assert_close(fit.vcov(), influence @ influence.T, rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "message"),
    [
        (te.random_effects, "y ~ x1", {"panel": None}, "needs panel="),
        (te.random_effects, "y ~ x1 | unit", {}, "has no fixed effects"),
        (te.random_effects, "y ~ x1", {"panel": ("row", None)}, "too few rows in each"),
        (te.random_effects, "y ~ x1", {"weights": "weight"}, "constant within each 'unit'"),
        (te.first_differences, "y ~ x1", {"panel": ("unit", None)}, "needs to know time"),
        (te.first_differences, "y ~ 1 | d1 + d2 ~ z1", {}, "not identified"),
        (
            te.hausman_taylor,
            "y ~ x1 + state",
            {"endogenous": ["x1", "state"]},
            "not identified: 'state'",
        ),
        (te.hausman_taylor, "y ~ x1", {"endogenous": ["x2"]}, "not a regressor"),
        (
            te.panel_gls,
            "I(unit * year) ~ x1",
            {"covariance": "ar1", "effects": "fixed"},
            "between -1 and 1",
        ),
        (te.chamberlain, "y ~ x1", {"correlated": False}, "72 moments"),
        (te.mean_slopes, "y ~ x1 | unit[z1] + year", {}, "exactly one effect"),
        (te.fepois, "count ~ x1 | unit[year]", {}, "for feols and mean_slopes only"),
    ],
)
def test_refused(estimator, formula, options, message):
    with pytest.raises(te.InputError, match=message):
        estimator(formula, DF, **{"panel": PANEL} | options)
