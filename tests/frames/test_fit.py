import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchest as te
from tests.support import assert_close


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("linear ~ x1", {}, "hetero"),
        ("linear ~ x1 | year + unit", {}, {"CRV1": "year"}),
        ("linear ~ x1 | year", {"panel": ("unit", "year")}, {"CRV1": "unit"}),
    ],
)
def test_default_variance(df, formula, options, expected):
    fit = te.feols(formula, df, **options)
    assert_close(fit.se(), te.feols(formula, df, vcov=expected).se())
    name = expected if isinstance(expected, str) else f"CRV1, clustered by {expected['CRV1']}"
    assert name in str(fit)


def test_a_fit_is_immutable(df):
    fit = te.feols("linear ~ x1", df)
    before = fit.se()
    assert not fit.with_vcov("iid").se().equals(before)
    assert fit.se().equals(before)
    with pytest.raises(te.InputError, match=r"with_vcov\('iid'\)"):
        fit.vcov("iid")
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nobs = 3


def test_summary_reports_what_was_dropped(df, capsys):
    df.loc[:2, "x1"] = np.nan
    with pytest.warns(te.TorchestWarning, match="'state': collinear with the effects") as caught:
        fit = te.feols("linear ~ x1 + state | unit", df)
    assert caught[0].filename == __file__
    assert list(fit.dropped.rows["missing"]) == [0, 1, 2]
    assert fit.summary() == capsys.readouterr().out.rstrip("\n")
    assert "3 missing rows, columns 'state'" in str(fit)


def test_a_cluster_chosen_later_must_be_complete(df):
    fit = te.feols("linear ~ x1", df.assign(state=df["state"].mask(df.index < 4)))
    with pytest.raises(te.InputError, match="'state' is missing in 4"):
        fit.with_vcov({"CRV1": "state"})


def test_wald(df):
    fit = te.feols("linear ~ x1 + l(x1, 1) + kind", df, panel=("unit", "year"))
    b, v = fit.coef().to_numpy(), fit.vcov().to_numpy()
    r = np.array([[0, 1, -2, 0, 0], [0, 0, 0, 1, 0]])
    gap = r @ b - [0, 0.1]
    statistic = gap @ np.linalg.solve(r @ v @ r.T, gap) / 2
    for text in (
        "x1 = 2 * l(x1,1), kind[T.b] = 0.1",
        ["x1 / 2 - l(x1, 1)", "kind[T.b] == .1", "x1 = 2*l(x1, 1)"],
    ):
        test = fit.wald(text)
        assert_close([test.statistic, test.pvalue], [statistic, stats.f.sf(statistic, 2, 59)])
        assert (test.df, test.df_denominator) == (2, 59)
    assert fit.wald().df == 4
    delta = (np.exp(b[1]) - 1) ** 2 / (np.exp(2 * b[1]) * v[1, 1])
    assert_close(fit.wald("exp(x1) = 1").statistic, delta)


@pytest.mark.parametrize(
    ("text", "message"),
    [("x11 = 0", "Did you mean 'x1'"), ("x1 = 0, x1 = 1", "contradict"), ("x1 >", "Cannot read")],
)
def test_bad_restrictions(df, text, message):
    with pytest.raises(te.InputError, match=message):
        te.feols("linear ~ x1", df).wald(text)


def test_unseen_levels_predict_nan_with_a_warning(df):
    fit = te.fepois("count ~ x1 + kind | unit", df)
    new = pd.DataFrame({"x1": 0.0, "kind": ["a", "z", "a"], "unit": [0, 0, -1]}, index=[*"pqr"])
    with pytest.warns(te.TorchestWarning, match="2 rows of newdata"):
        predicted = fit.predict(new)
    assert predicted.isna().to_dict() == {"p": False, "q": True, "r": True}
    assert_close(predicted["p"], np.exp(fit.fixef()["unit"][0]))


def test_r_squared(df):
    fit, y = te.feols("linear ~ x1 | unit", df), df["linear"]
    ssr, df_resid = (fit.resid() ** 2).sum(), len(df) - 61
    within = ((y - y.groupby(df["unit"]).transform("mean")) ** 2).sum()
    expected = [1 - ssr / y.var(ddof=0) / len(y), 1 - ssr / df_resid / y.var(), 1 - ssr / within]
    assert_close(fit.statistics(), [*expected, np.sqrt(ssr / df_resid)])
