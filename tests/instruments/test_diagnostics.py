"""Endogeneity tests, weak-instrument statistics and Anderson-Rubin sets."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from benchmarks.reference import instruments as reference
from benchmarks.reference.instruments import explained, residual
from benchmarks.systems import simultaneous
from tests.support import PLAIN, assert_close

STORED = json.loads((Path(__file__).parents[1] / "stored" / "linearmodels.json").read_text())
TWO = "linear ~ x1 | d1 + d2 ~ z1 + z2 + z3"
ONE = "linear ~ x1 | d1 ~ z1 + z2 + z3"


def net(df, names):
    return residual(df[names].to_numpy(), np.column_stack([np.ones(len(df)), df["x1"]]))


def test_against_linearmodels():
    stored = STORED["tests"]
    fit = te.feols(stored["formula"], simultaneous(300))
    strength = te.spec.weak_instruments(fit)[["partial_r2", "shea_r2"]]
    assert_close(strength, pd.DataFrame(stored["first_stage"]))
    assert_close(te.spec.endogeneity(fit, form="LM").statistic, stored["wooldridge_score"])


@pytest.mark.parametrize("vcov", ["iid", "HC3", {"CRV1": "unit"}, {"CRV3": "state"}])
def test_endogeneity_is_a_test_of_added_residuals(df, vcov):
    options = {"vcov": vcov, "weights": "weight"}
    for d in ("d1", "d2"):
        df[f"v_{d}"] = te.feols(f"{d} ~ x1 + z1 + z2 + z3 | unit", df, **options).resid()
    fit = te.feols("linear ~ x1 | unit | d1 + d2 ~ z1 + z2 + z3", df, **options)
    both = te.feols("linear ~ x1 + d1 + d2 + v_d1 + v_d2 | unit", df, **options)
    assert_close(te.spec.endogeneity(fit).pvalue, both.wald("v_d1, v_d2").pvalue, atol=0)
    with pytest.warns(te.TorchestWarning):
        one = te.feols("linear ~ x1 + d2 + v_d2 | unit | d1 ~ z1 + z2 + z3", df, **options)
    assert_close(te.spec.endogeneity(fit, "d2").estimates, one.tidy().loc[["v_d2"]])


def test_endogeneity_lm_and_contrasts(df):
    y, d, z = net(df, "linear"), net(df, ["d1", "d2"]), net(df, ["z1", "z2", "z3"])
    iv, ols = te.feols(TWO, df, vcov="iid"), te.feols("linear ~ x1 + d1 + d2", df, vcov="iid")
    expected = reference.n_r2(residual(y, d), np.hstack([d, residual(d, z)]))
    assert_close(te.spec.endogeneity(iv, form="LM").statistic, expected)
    t = (iv.coef() - ols.coef()) / np.sqrt(iv.se() ** 2 - ols.se() ** 2)
    assert_close(te.spec.contrast(iv, ols, ["d1", "d2"]).estimates["t value"], t[["d1", "d2"]])
    with pytest.raises(te.InputError, match="less efficient fit first"):
        te.spec.contrast(ols, iv, "d1")
    with pytest.raises(te.InputError, match="same rows"):
        te.spec.contrast(iv, te.feols("linear ~ d1", df[1:]), "d1")


def test_strength_of_two_regressors(df):
    with torch.device("meta"):
        table = te.spec.weak_instruments(te.feols(TWO, df, vcov="HC0"))
    d, z = net(df, ["d1", "d2"]), net(df, ["z1", "z2", "z3"])
    v, fitted = residual(d, z), explained(d, z)
    least = np.linalg.eigvals(np.linalg.solve(v.T @ v / (len(d) - 5), fitted.T @ fitted)).min()
    assert_close(table["cragg_donald"], least / 3)
    assert_close(table["kleibergen_paap"], reference.kleibergen_paap(d, z) / 3)
    left = d[:, 0] - d[:, 1] * (fitted[:, 1] @ d[:, 0]) / (fitted[:, 1] @ d[:, 1])
    assert_close(table.loc["d1", "conditional_F"], reference.robust_wald(left, z) / 2)
    assert_close(table.loc["d2", "F"], reference.robust_wald(d[:, 1], z) / 3)


def test_effective_f(df):
    d, z = net(df, "d1"), net(df, ["z1", "z2", "z3"])
    leverage = np.sum(np.linalg.qr(z)[0] ** 2, 1)
    row = te.spec.weak_instruments(te.liml(ONE, df)).loc["d1"]
    assert_close(
        row["effective_F"], np.sum(explained(d, z) ** 2) / (leverage @ residual(d, z) ** 2)
    )
    classical = te.spec.weak_instruments(te.feols(ONE, df, vcov="iid")).iloc[0, 2:]
    assert_close(classical, te.feols(ONE, df, vcov="iid").first_stage()["d1"].statistic)


def test_anderson_rubin_is_the_reduced_form_test(df):
    options = {"vcov": {"CRV1": "state"}, "weights": "weight"}
    fit = te.feols(TWO, df, offset="exposure", **options)
    df["left"] = df["linear"] - df["exposure"] - 0.4 * df["d1"] + 0.1 * df["d2"]
    expected = te.feols("left ~ x1 + z1 + z2 + z3", df, **options).wald("z1, z2, z3")
    test = te.spec.anderson_rubin(fit, [0.4, -0.1])
    assert_close([test.statistic, test.pvalue], [expected.statistic, expected.pvalue])
    with pytest.raises(te.InputError, match="single endogenous"):
        test.confint()


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "unit"}])
@pytest.mark.parametrize(
    ("instruments", "shape"),
    [
        ("z1 + z2", "bounded"),
        ("z1", "bounded"),
        ("x2", "rays"),
        ("exposure", "line"),
        ("z1 + x2", "empty"),
    ],
)
def test_anderson_rubin_sets(df, vcov, instruments, shape):
    df["d1"] *= 1e6
    fit = te.feols(f"linear ~ x1 + d2 | unit | d1 ~ {instruments}", df, vcov=vcov, ssc=PLAIN)
    with torch.device("meta"):
        ends = te.spec.anderson_rubin(fit).confint(0.01).to_numpy()
    finite = {"bounded": [[1, 1]], "rays": [[0, 1], [1, 0]], "line": [[0, 0]], "empty": []}
    assert np.isfinite(ends).tolist() == finite[shape]
    for end in ends[np.isfinite(ends)]:
        assert_close(te.spec.anderson_rubin(fit, end).pvalue, 0.01)
    for value in (-1e-3, 0, 5e-7, 1e-3):
        inside = any(low < value < high for low, high in ends)
        assert inside == (te.spec.anderson_rubin(fit, value).pvalue > 0.01)


def test_these_tests_need_instruments(df):
    for test in (te.spec.endogeneity, te.spec.weak_instruments, te.spec.anderson_rubin):
        with pytest.raises(te.InputError, match="belongs to feols or liml"):
            test(te.feols("linear ~ x1", df))
    with pytest.raises(te.InputError, match="'x1' is not instrumented"):
        te.spec.endogeneity(te.feols(ONE, df), "x1")
