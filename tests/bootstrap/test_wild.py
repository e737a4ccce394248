import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchest as te
from benchmarks.reference import regression
from benchmarks.reference.effects import indicator, with_dummies
from benchmarks.reference.wild import wild_statistics
from tests.support import PLAIN, assert_close, panel, quiet
from torchest.engine.random import Stream
from torchest.inference.wild import cells

DF = panel(units=24, periods=6).sample(frac=1, random_state=0)
REPS = 12


def multipliers(ids, kind="mammen", reps=REPS):
    codes = np.unique(ids, return_inverse=True)[1]
    drawn = Stream(3, torch.device("cpu")).multipliers(kind, range(reps), codes.max() + 1)
    return drawn.numpy()[:, codes]


def compare(effects, ways, drawn, *, instrumented=False, several=False, impose_null=True):
    formula = f"linear ~ x1 + x2 | {' + '.join(effects) or 0}" + " | d1 ~ z1 + z2" * instrumented
    vcov = {"CRV1": " + ".join(ways)} if ways != ["row"] else "hetero"
    last = "d1" if instrumented else "x2"
    param, value = (["x1", f"{last} - x1"], [0.3, 0.1]) if several else (f"2 * {last} - x1", [0.2])
    with quiet():
        fit = te.feols(formula, DF, weights="weight", vcov=vcov, ssc=PLAIN, fixef_rm="none")
        options = {"bootcluster": drawn, "distribution": "mammen", "impose_null": impose_null}
        test = fit.wildboottest(param, value, reps=REPS, seed=3, **options)

    ids = [DF[name] for name in effects] or [np.zeros(len(DF))]
    x = with_dummies(DF[["x1", "d1", "x2"] if instrumented else ["x1", "x2"]], ids)
    z = with_dummies(DF[["x1", "x2", "z1", "z2"]], ids) if instrumented else None
    matrix = np.zeros((len(value), x.shape[1]))
    matrix[:, :2] = [[1, 0], [-1, 1]] if several else [[-1, 2]]
    y, weights, clusters = DF["linear"].to_numpy(), DF["weight"].to_numpy(), [DF[w] for w in ways]
    observed, draws = wild_statistics(
        y, x, z, weights, matrix, np.array(value), clusters, multipliers(DF[drawn]), impose_null
    )
    assert_close(test.statistic, observed)
    np.testing.assert_allclose(test.draws, draws, rtol=1e-6)
    assert test.pvalue == np.mean(np.abs(draws[np.isfinite(draws)]) > abs(observed) * (1 + 1e-9))


@pytest.mark.parametrize("instrumented", [False, True], ids=["ols", "2sls"])
@pytest.mark.parametrize(
    ("ways", "drawn"),
    [(["state"], "state"), (["state"], "unit"), (["unit", "firm"], "firm"), (["row"], "row")],
    ids=str,
)
@pytest.mark.parametrize(
    "effects", [[], ["unit"], ["unit", "year"], ["firm", "year"]], ids="+".join
)
def test_each_draw_equals_a_new_regression(effects, ways, drawn, instrumented):
    compare(effects, ways, drawn, instrumented=instrumented)


@pytest.mark.parametrize("instrumented", [False, True], ids=["ols", "2sls"])
@pytest.mark.parametrize(("several", "impose_null"), [(True, True), (True, False), (False, False)])
def test_several_restrictions_and_no_null(instrumented, several, impose_null):
    options = {"instrumented": instrumented, "several": several, "impose_null": impose_null}
    compare(["unit", "year"], ["unit"], "unit", **options)


@pytest.mark.parametrize("budget", [1 << 24, 64], ids=["tabulated", "by draw"])
@pytest.mark.parametrize("instrumented", [False, True], ids=["ols", "2sls"])
@pytest.mark.usefixtures("kernels")
def test_large_effects_that_cross_the_clusters(monkeypatch, budget, instrumented):
    monkeypatch.setattr(cells, "_MAX_LEVELS", 0)
    monkeypatch.setattr(cells, "WORKING_VALUES", budget)
    compare(["unit", "firm"], ["state", "year"], "state", instrumented=instrumented)


STORED = json.loads((Path(__file__).parents[1] / "stored" / "wildboottest.json").read_text())


@pytest.mark.parametrize(
    "stored", STORED["tests"], ids=lambda s: f"{s['param']}-{s['impose_null']}"
)
def test_enumeration_matches_the_wildboottest_package(df, stored):
    fit = te.feols("linear ~ x1 + x2 + z3 + whole", df, vcov={"CRV1": "state"})
    test = fit.wildboottest(stored["param"], impose_null=stored["impose_null"])
    assert test.enumerated
    assert len(test.draws) == 2**12
    assert_close(test.statistic, stored["t"])
    # Under the null, all +1 and all -1 tie with the sample; the package lets rounding decide them.
    ties = np.isclose(np.abs(test.draws), abs(test.statistic), rtol=1e-10).sum()
    assert ties == 2 * stored["impose_null"]
    assert stored["pvalue"] in (test.pvalue, test.pvalue + ties / 2**12)


def test_webb_weights_are_enumerated_too(df):
    fit = te.feols("linear ~ x1", df, vcov={"CRV1": "kind"})
    first, second = (fit.wildboottest("x1", 0.5, distribution="webb", seed=seed) for seed in (1, 2))
    assert len(first.draws) == 6**3
    assert first.pvalue == second.pvalue


@pytest.mark.parametrize("kind", ["rademacher", "mammen", "webb"])
def test_multipliers_have_the_right_moments(kind):
    values = Stream(0, torch.device("cpu")).multipliers(kind, range(500), 999)
    moments = [float(values.pow(power).mean()) for power in (1, 2, 3)]
    assert_close(moments, [0, 1, kind == "mammen"], rtol=0, atol=0.015)


@pytest.mark.parametrize("impose_null", [True, False])
@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (te.feols, "linear ~ x1 + d1 | unit + year"),
        (te.feols, "linear ~ x1 | unit | d1 ~ z1 + z2"),
        (te.fepois, "count ~ x1 + d1 | unit"),
    ],
    ids=["ols", "2sls", "poisson"],
)
def test_the_interval_inverts_the_test(df, estimator, formula, impose_null):
    fit = estimator(formula, df, vcov={"CRV1": "state"})
    options = {"reps": 399, "seed": 1, "distribution": "webb", "impose_null": impose_null}
    interval, nudge = fit.wildboottest("d1", **options).confint(0.1), 1e-4 * fit.se()["d1"]
    assert list(interval.index) == ["5.0%", "95.0%"]
    for edge, inward in zip(interval, (nudge, -nudge)):
        assert fit.wildboottest("d1", edge + inward, **options).pvalue > 0.1
        assert fit.wildboottest("d1", edge - inward, **options).pvalue <= 0.1


def test_the_statistic_has_the_fits_small_sample_factors(df):
    for vcov in ("hetero", {"CRV1": "state"}, {"CRV1": "unit + firm"}):
        fit = te.feols("linear ~ x1 | year", df, vcov=vcov)
        assert_close(fit.wildboottest("x1", reps=9).statistic, fit.tstat()["x1"])


def test_the_score_form_uses_scores_under_the_null():
    fit = te.fepois("count ~ x1 + x2 | unit", DF, ssc=PLAIN)
    test = fit.wildboottest("x2", -0.2, reps=REPS, seed=3, distribution="mammen")
    y, x2 = DF["count"].to_numpy(), DF["x2"].to_numpy()
    others = with_dummies(DF[["x1"]], [DF["unit"]])
    mean = regression.glm(y, others, "poisson", "log", offset=-0.2 * x2).mean
    purged = x2 - others @ regression.least_squares(x2, others, weights=mean).coef
    clusters = indicator(DF["unit"])
    scores = np.vstack([np.ones(len(y)), multipliers(DF["unit"])]) * purged * (y - mean) @ clusters
    centred = scores - scores.sum(1, keepdims=True) * clusters.mean(0)
    assert_close([test.statistic, *test.draws], scores.sum(1) / np.linalg.norm(centred, axis=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"param": "x3"}, "not a coefficient"),
        ({"param": "x1 / x2"}, "not linear"),
        ({"param": ["x1", "2 * x1"]}, "repeat or contradict"),
        ({"value": [1, 2]}, "value must be"),
        ({"reps": 0}, "reps must be"),
        ({"distribution": "normal"}, "distribution='normal'"),
        ({"cluster": "stat"}, "Did you mean 'state'"),
    ],
)
def test_bad_arguments(df, arguments, message):
    with pytest.raises(te.InputError, match=message):
        te.feols("linear ~ x1 + x2", df).wildboottest(**{"param": "x1"} | arguments)
