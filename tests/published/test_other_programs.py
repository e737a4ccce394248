"""Figures printed by Stata and by the R packages sandwich, fixest and MASS."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import torchest as te
from tests.support import PLAIN, assert_close, assert_printed, quiet, shared_csv

# Stata's maximum likelihood commands apply G / (G - 1) only, each row being a cluster if robust.
STATA = te.ssc(k_adj=False)


def assert_figures(values, *printed):
    assert len(values) == len(printed)
    for value, figure in zip(np.asarray(values), printed):
        assert_printed(value, figure)


def test_patents_pooled():
    """Cameron and Trivedi (2005), table 23.1. Their data had a sixth decimal, ours five."""
    df = shared_csv("patents_hgh.csv").reset_index()
    fit = te.fepois("pat ~ logr", df, vcov="iid", ssc=STATA)
    errors = [f.se()["logr"] for f in (fit, *(fit.with_vcov({"CRV1": c}) for c in ("index", "id")))]
    assert_figures([fit.coef()["logr"], *errors], ".6929337", ".0022454", ".0198092", ".0430441")


def test_patents_fixed_effects():
    df = shared_csv("patents_hgh.csv")
    with pytest.warns(te.TorchestWarning, match="110 separated"):
        fit = te.fepois("pat ~ logr | id", df, vcov="iid", ssc=PLAIN)
    assert_figures([fit.coef()["logr"], fit.se()["logr"]], "-.0377642", ".0325518")
    assert (fit.nobs, len(fit.fixef()["id"])) == (1620, 324)
    totals = df.groupby("id")["pat"].sum()
    of_totals = (special.xlogy(totals, totals) - totals - special.gammaln(totals + 1)).sum()
    assert_printed(fit.loglik - of_totals, "-3659.5926")


SHIPS = {
    None: {
        "coef": [2.2697077143215, -0.02172061893549, 0.22148585072024],
        "ship": [1.1048569901548, 0.19933709357097, 0.11093628220713],
        "index": [0.66532523368388, 0.19233713248134, 0.55301404772037],
        "loglik": -354.2436413025559,
    },
    "log(service)": {
        "coef": [-6.974712802772, 0.30633819450439, 0.35592229608495],
        "iid": [0.13252425018256, 0.05790831365493, 0.12151759298719],
        "ship": [0.0968656626603, 0.03817694295902, 0.09213163536669],
        "index": [0.2558675415017, 0.09144457613957, 0.16103531267836],
        "loglik": -91.28727940081573,
    },
}


@pytest.mark.parametrize("offset", SHIPS)
def test_ships(offset):
    """Stata's poisson, as stored in statsmodels, at the precision to which Stata converges."""
    stata = SHIPS[offset]
    df = shared_csv("ships.csv").reset_index()
    fit = te.fepois("accident ~ yr_con + op_75_79", df, offset=offset, ssc=STATA)
    assert_close(fit.coef(), stata["coef"], rtol=1e-7)
    assert_close(fit.loglik, stata["loglik"], rtol=1e-12)
    for kind in stata.keys() - {"coef", "loglik"}:
        vcov = "iid" if kind == "iid" else {"CRV1": kind}
        assert_close(fit.with_vcov(vcov).se(), stata[kind], rtol=1e-6)


def test_petersen():
    """The reference matrices in the tests of sandwich 3.1-1."""
    df, upper = shared_csv("petersen.csv"), np.triu_indices(2)
    fit = te.feols("y ~ x", df, vcov={"CRV1": "firm"})
    assert_figures(fit.vcov().to_numpy()[upper], "0.0044907", "-0.00006474", "0.00255993")
    reduced = fit.with_vcov({"CRV2": "firm"}).vcov().to_numpy()
    assert_close(reduced[upper], [0.0044944872570532, -6.59291186924326e-05, 0.00256823604178553])
    jackknife = fit.with_vcov({"CRV3": "firm"}).vcov().to_numpy() * 500 / 499
    assert_figures(jackknife[upper], "4.51e-03", "-6.73e-05", "2.58e-03")
    logit = te.feglm("(y > 0) ~ x", df, family="logit", vcov={"CRV1": "firm"}, ssc=STATA)
    assert_figures(logit.vcov().to_numpy()[upper], "0.00358954", "0.00001531", "0.00275766")


def test_grunfeld_pooled():
    """The standard errors vignette of fixest 0.14.2, as is the next test."""
    fit = te.feols("inv ~ capital", shared_csv("grunfeld.csv"))
    assert_figures(fit.se(), "17.05558", "0.06633144")
    assert_figures(fit.with_vcov("iid").se(), "15.63927", "0.0383394")


@pytest.mark.parametrize(
    ("vcov", "ssc", "printed"),
    [
        ("iid", None, "0.02597821"),
        (None, None, "0.06328129"),
        (None, te.ssc(k_fixef="full"), "0.06493478"),
        (None, PLAIN, "0.05693726"),
        ({"CRV1": "firm + year"}, None, "0.06041290"),
        ({"CRV1": "firm + year"}, te.ssc(G_df="conventional"), "0.06213837"),
        ({"NW": 2}, PLAIN, "0.08390222"),
        ({"DK": 2}, PLAIN, "0.08359734"),
        ("NW", None, "0.09313517"),
        ("DK", None, "0.09279674"),
    ],
)
def test_grunfeld_two_way(vcov, ssc, printed):
    df = shared_csv("grunfeld.csv")
    fit = te.feols("inv ~ capital | firm + year", df, vcov=vcov, ssc=ssc, panel=("firm", "year"))
    assert_figures(fit.se(), printed)


def test_trade():
    """The walkthrough of fixest, whose errors are 7e-5 from those of a fully converged fit."""
    fit = te.fepois("Euros ~ log(dist_km)", shared_csv("trade.csv"), vcov={"CRV1": "Product"})
    assert_figures(fit.coef(), "24.70889", "-1.02896")
    assert_close(fit.se(), [0.330044, 0.045954], rtol=1e-4)
    assert_close(
        fit.with_vcov({"CRV1": "Origin + Destination"}).se(), [1.124768, 0.158022], rtol=1e-4
    )


def test_epilepsy_pooled():
    """The examples of MASS 7.3-65, as is the next test."""
    df = shared_csv("epilepsy.csv")
    fit = te.fepois("y ~ lbase * trt + lage + V4", df, vcov="iid", ssc=PLAIN)
    assert_figures(fit.coef(), "1.89915", "0.94952", "-0.34713", "0.89705", "-0.16109", "0.56223")
    assert_figures(fit.se(), "0.04258", "0.04356", "0.06098", "0.11644", "0.05458", "0.06350")
    assert_figures([fit.statistics()["deviance"], 12 - 2 * fit.loglik], "869.32", "1647.3")


def test_epilepsy_fixed_effects():
    totals = {"y": "sum", "base": "first", "trt": "first"}
    people = shared_csv("epilepsy.csv").groupby("subject", as_index=False).agg(totals)
    df = pd.concat([people.assign(y=people["base"], post=0), people.assign(post=1)])
    formula = "y ~ post + post:I(trt == 'progabide') | subject"
    fit = te.fepois(formula, df, vcov="iid", ssc=PLAIN)
    assert_figures(fit.coef(), "1.108e-01", "-1.037e-01")
    assert_figures(fit.se(), "4.689e-02", "6.505e-02")
    assert_printed(fit.statistics()["deviance"], "303.96")


@pytest.mark.parametrize("number", range(1, 19))
@pytest.mark.usefixtures("kernels")
def test_separation(number):
    """The examples of ppmlhdfe, by Correia, Guimarães and Zylkin."""
    df = shared_csv(f"separation/{number:02}.csv")
    regressors, effects = (" + ".join(df.filter(regex=rf"^{p}\d")) for p in ("x", "id"))
    with quiet():
        fit = te.fepois(f"y ~ {regressors or 1} | {effects or 0}", df, fixef_rm="none")
    assert list(fit.dropped.rows.get("separated", [])) == list(df.index[df["separated"] == 1])
    assert fit.nobs == (df["separated"] == 0).sum()


NIST = json.loads((Path(__file__).parent / "nist_certified.json").read_text())


def digits(values, certified):
    certified = np.asarray(certified, dtype=float)
    errors = np.abs(values - certified) / np.where(certified == 0, 1, np.abs(certified))
    return -np.log10(max(np.max(errors), 1e-16))


@pytest.mark.parametrize("name", NIST)
@pytest.mark.usefixtures("kernels")
def test_nist(name):
    """NIST's Statistical Reference Datasets, against the digits that a QR solve gets."""
    certified, df = NIST[name], shared_csv(f"nist/{name}.csv").astype(float)
    if name != "longley":
        df = df.assign(**{f"x{j}": df["x"] ** j for j in range(1, len(certified["coef"]))})
    columns = list(df.filter(regex=r"^x\d"))
    fit = te.feols(f"y ~ {' + '.join(columns)}", df, vcov="iid")
    assert not fit.dropped.columns
    q, r = np.linalg.qr(np.column_stack([np.ones(len(df)), df[columns]]))
    by_qr = digits(linalg.solve_triangular(r, q.T @ df["y"]), certified["coef"])
    wanted = {"longley": 10, "filip": 7}.get(name, by_qr - 1)
    assert digits(fit.coef(), certified["coef"]) >= wanted
    assert digits(fit.se(), certified["se"]) >= {"longley": 10, "filip": 7}.get(name, 8)
    assert digits(fit.statistics()[["sigma", "r2"]], [certified["sigma"], certified["r2"]]) >= 7
