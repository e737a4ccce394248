"""Coefficients and every variance against the NumPy reference, with effects as dummies."""

import numpy as np
import pytest
from scipy import stats

import torchest as te
from benchmarks.reference import regression, variances
from benchmarks.reference.effects import with_dummies
from tests.support import PLAIN, assert_close, quiet

MODELS = {
    "ols": ("linear", {}),
    "2sls": ("linear", {}),
    "gaussian": ("linear", {"family": "gaussian", "link": "identity"}),
    "gaussian-log": ("positive", {"family": "gaussian", "link": "log"}),
    "poisson": ("count", {"family": "poisson", "link": "log"}),
    "poisson-continuous": ("positive", {"family": "poisson", "link": "log"}),
    "logit": ("binary", {"family": "binomial", "link": "logit"}),
    "probit": ("binary", {"family": "binomial", "link": "probit"}),
    "fractional": ("share", {"family": "binomial", "link": "logit"}),
    "gamma": ("positive", {"family": "gamma", "link": "log"}),
    "negative-binomial": (
        "count",
        {"family": "negative_binomial", "link": "log", "dispersion": 0.4},
    ),
}
EFFECTS = [(), ("unit",), ("year", "unit"), ("unit", "firm", "year")]


def fit_model(model, effects, df, **options):
    outcome, family = MODELS[model]
    formula = f"{outcome} ~ x1 + x2 | {' + '.join(effects) or 0}"
    formula += " | d1 + d2 ~ z1 + z2 + z3" * (model == "2sls")
    options |= {"weights": "weight", "offset": "exposure", "panel": ("unit", "year")}
    with quiet():
        return (te.feglm if family else te.feols)(formula, df, **family, **options)


def fit_reference(model, effects, df):
    """The reference, and the positions of x1, x2 and any endogenous regressors in it."""
    outcome, family = MODELS[model]
    ids = [df[name] for name in effects] or [np.zeros(len(df))]
    names = ["x1", "x2"] + ["d1", "d2"] * (model == "2sls")
    y, x, offset = df[outcome].to_numpy(), with_dummies(df[names], ids), df["exposure"].to_numpy()
    weights = df["weight"].to_numpy() / df["weight"].mean()
    if family:
        return regression.glm(y, x, weights=weights, offset=offset, **family), names
    z = with_dummies(df[["x1", "x2", "z1", "z2", "z3"]], ids) if model == "2sls" else None
    result = regression.least_squares(y - offset, x, z, weights=weights)
    result.mean += offset
    return result, names


@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.usefixtures("kernels")
def test_fit_and_variances(df, model, effects):
    fit = fit_model(model, effects, df, ssc=PLAIN)
    df = df.loc[fit.resid().index]
    result, names = fit_reference(model, effects, df)
    k, unit, year = len(names), df["unit"].to_numpy(), df["year"].to_numpy()
    assert_close(fit.coef()[names], result.coef[:k])
    assert_close(fit.predict(), result.mean, atol=1e-9)
    assert_close(fit.predict(df), result.mean, atol=1e-9)
    assert_close(fit.resid(), df[MODELS[model][0]] - result.mean, atol=1e-7)

    scaled = result.bread * result.pearson / (len(df) - 1)
    has_dispersion = MODELS[model][1].get("family") in (None, "gaussian", "gamma")
    by_unit = variances.clustered(result, unit)
    expected = [
        ("iid", scaled if has_dispersion else result.bread),
        ("glm", scaled),
        ("HC0", variances.robust(result)),
        ("HC2", variances.robust(result, 1)),
        ("HC3", variances.robust(result, 2)),
        ({"CRV1": "unit"}, by_unit),
        ({"CRV1": "state^year"}, variances.clustered(result, df["state"] * 10_000 + year)),
        ({"NW": 2}, variances.bartlett(result, year, 2, unit)),
        ({"DK": 3}, variances.bartlett(result, year, 3)),
    ]
    for spec, matrix in expected:
        assert_close(
            fit.with_vcov(spec).vcov().loc[names, names], matrix[:k, :k], rtol=1e-6, atol=1e-10
        )


@pytest.mark.parametrize("cluster", ["state", "year"])
@pytest.mark.parametrize("effects", [(), ("unit",), ("unit", "year"), ("firm",)], ids="+".join)
@pytest.mark.parametrize("model", ["ols", "2sls", "poisson", "fractional"])
def test_crv3_is_the_jackknife(df, model, effects, cluster):
    fit = fit_model(model, effects, df, vcov={"CRV3": cluster})
    without = [fit_model(model, effects, df[df[cluster] != g]).coef() for g in df[cluster].unique()]
    deviations = np.array(without) - fit.coef().to_numpy()
    expected = (len(without) - 1) / len(without) * deviations.T @ deviations
    assert_close(fit.vcov(), expected, rtol=1e-6, atol=1e-11)


def test_default_factors_and_distributions(df):
    n, clusters, years = len(df), df["unit"].nunique(), df["year"].nunique()
    factor = (n - 1) / (n - (2 + 1 + years - 1)) * clusters / (clusters - 1)
    for model, law in (("ols", stats.t(clusters - 1)), ("poisson", stats.norm)):
        fit, plain = (fit_model(model, ("unit", "year"), df, ssc=ssc) for ssc in (None, PLAIN))
        assert_close(fit.vcov(), factor * plain.vcov())
        assert_close(fit.pvalue(), 2 * law.sf(fit.tstat().abs()), atol=0)


@pytest.mark.parametrize("vcov", ["iid", "hetero", "HC3", {"CRV1": "state"}, {"CRV3": "state"}])
def test_first_stage_is_the_f_test_in_its_own_regression(df, vcov):
    fit = te.feols("linear ~ x1 | unit | d1 + d2 ~ z1 + z2 + z3", df, vcov=vcov, weights="weight")
    assert list(fit.first_stage()) == ["d1", "d2"]
    for name, test in fit.first_stage().items():
        stage = te.feols(f"{name} ~ x1 + z1 + z2 + z3 | unit", df, vcov=vcov, weights="weight")
        expected = stage.wald("z1, z2, z3")
        assert_close([test.statistic, test.pvalue], [expected.statistic, expected.pvalue])
        assert (test.df, test.df_denominator) == (3, expected.df_denominator)


@pytest.mark.parametrize(
    ("model", "density"),
    [
        ("poisson", lambda y, mean: stats.poisson.logpmf(y, mean)),
        ("logit", lambda y, mean: stats.bernoulli.logpmf(y, mean)),
        ("gamma", lambda y, mean: stats.expon.logpdf(y, scale=mean)),
        ("negative-binomial", lambda y, mean: stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + mean))),
    ],
)
def test_loglik_and_deviance(df, model, density):
    fit, y = fit_model(model, ("year",), df), df[MODELS[model][0]]
    weights = df["weight"] / df["weight"].mean()
    assert_close(fit.loglik, weights @ density(y, fit.predict()))
    assert_close(fit.statistics()["deviance"], 2 * (weights @ density(y, y) - fit.loglik))


@pytest.mark.parametrize("estimator", [te.feols, te.feglm])
def test_normal_loglik(df, estimator):
    fit = estimator("linear ~ x1 | unit", df)
    assert_close(fit.loglik, stats.norm.logpdf(fit.resid(), scale=fit.resid().std(ddof=0)).sum())


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("model", ["ols", "gaussian", "poisson", "gamma", "gaussian-log"])
def test_the_outcomes_units_do_not_matter(df, model, scale):
    df["exposure"], outcome = 0.0, MODELS[model][0]
    scaled = df.assign(**{outcome: df[outcome] * scale})
    fit, other = (fit_model(model, ("unit", "year"), frame) for frame in (df, scaled))
    assert_close(other.tstat(), fit.tstat())


def test_multiway_is_inclusion_exclusion_and_is_repaired(df):
    fit = te.feols("linear ~ x1 + x2", df, ssc=PLAIN)
    parts = [fit.with_vcov({"CRV1": ids}).vcov() for ids in ("unit", "firm", "unit^firm")]
    assert_close(fit.with_vcov({"CRV1": "unit + firm"}).vcov(), parts[0] + parts[1] - parts[2])

    formula, few = "linear ~ x1 + x2 + C(year)", {"CRV1": "kind + year"}
    with pytest.warns(te.TorchestWarning, match="not positive semidefinite"):
        repaired = te.feols(formula, df, vcov=few)
    assert np.linalg.eigvalsh(repaired.vcov()).min() > -1e-15
    with quiet():
        rescaled = te.feols(formula, df.assign(x1=df["x1"] * 1e6), vcov=few)
    assert_close(rescaled.tstat(), repaired.tstat(), rtol=1e-6)


@pytest.mark.parametrize("effects", [(), ("unit",), ("unit", "year"), ("firm",)], ids="+".join)
def test_crv2_is_bell_and_mccaffreys(df, effects):
    fit = fit_model("ols", effects, df, vcov={"CRV2": "state"})
    root = np.sqrt(df["weight"].to_numpy())
    x = with_dummies(df[["x1", "x2"]], [df[name] for name in effects] or [root * 0]) * root[:, None]
    solver, same = np.linalg.pinv(x), df["state"].to_numpy()[:, None] == df["state"].to_numpy()
    values, vectors = np.linalg.eigh(np.eye(len(x)) - (x @ solver) * same)
    inflation = np.where(values > 1e-9, np.abs(values) + 1e-300, np.inf) ** -0.5
    adjusted = vectors @ (inflation * (vectors.T @ (root * fit.resid().to_numpy())))
    influence = solver[:2] * adjusted
    assert_close(fit.vcov().iloc[-2:, -2:], influence @ same @ influence.T, rtol=1e-6)
