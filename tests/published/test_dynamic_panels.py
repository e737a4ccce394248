"""The employment equations of Arellano and Bond (1991), as plm, Stata and xtabond2 print them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import torchest as te
from tests.support import assert_all_printed, assert_printed, shared_csv

FIGURES = json.loads(Path(__file__).with_name("dynamic_panels.json").read_text())
LONG = "n ~ l(n, 1:2) + w + l(w, 1) + k + l(k, 1:2) + ys + l(ys, 1:2)"
SHORT = "n ~ l(n, 1:2) + w + l(w, 1) + k + ys + l(ys, 1)"
STATA = LONG + " + yr1980 + yr1981 + yr1982 + yr1983 + yr1984 + year"
UNCORRECTED, ONE_STEP = {"windmeijer": False}, {"steps": 1}
PLM = {
    "ab_a1_onestep_robust": (LONG, ONE_STEP),
    "ab_a2_twostep": (LONG, UNCORRECTED),
    "ab_a2_twostep_windmeijer": (LONG, {}),
    "ab_b_onestep_robust": (SHORT, ONE_STEP),
    "ab_b_twostep": (SHORT, UNCORRECTED),
    "ab_b_twostep_windmeijer": (SHORT, {}),
    "ab_b_collapsed": (SHORT, {"collapse": True}),
}


def stata_fit(formula, **options):
    df = shared_csv("abdata.csv")
    df = df.assign(**{f"yr{year}": 1.0 * (df["year"] == year) for year in range(1980, 1985)})
    return te.arellano_bond(formula, df, panel=("id", "year"), **options)


def serial(fit, suffix=""):
    return {f"ar{j}{suffix}": te.spec.serial_correlation(fit, j).statistic for j in (1, 2)}


def check(entry, fit, stats, classical=None):
    """Every figure of the entry."""

    def renamed(values):
        return values.rename(lambda name: re.sub(r"l\((\w+), (\d)\)", r"L\2.\1", name))

    counts = {"n": fit.nobs, "n_levels": fit.nobs, "overid_df": fit.overid().df}
    found = {"coef": renamed(fit.coef()), "stats": stats, "counts": counts | dict(fit.statistics())}
    for part, printed in FIGURES[entry].items():
        if part == "counts":
            assert {name: found[part][name] for name in printed} == {
                name: int(count) for name, count in printed.items()
            }
        elif part.startswith("se_"):
            assert_all_printed(renamed((classical if part == "se_model" else fit).se()), printed)
        elif part != "source":
            assert_all_printed(found[part], printed)


@pytest.mark.parametrize("entry", PLM)
def test_plm(entry):
    df = shared_csv("empluk.csv")
    df[["n", "w", "k", "ys"]] = np.log(df[["emp", "wage", "capital", "output"]])
    formula, options = PLM[entry]
    fit = te.arellano_bond(formula, df, panel=("firm", "year"), time_effects=True, **options)
    slopes = [f"`{name}` = 0" for name in fit.coef().index if not name.startswith("year")]
    overid = fit.overid("first_step" if options is ONE_STEP else "hansen")
    stats = {"overid": overid.statistic, "wald_slopes": fit.wald(slopes).statistic}
    check(entry, fit, stats | serial(fit))


def test_xtabond_one_step():
    fit = stata_fit(STATA, steps=1)
    classical = fit.with_vcov("iid")
    stats = {"sargan": fit.overid("sargan").statistic} | serial(classical, "_homoskedastic")
    check("ab_stata_xtabond_onestep", fit, stats, classical)


def test_xtabond_two_step():
    fit = stata_fit(STATA)
    check("ab_stata_xtabond_twostep", fit, {"wald": fit.wald().statistic})


def test_xtabond2_with_lag_limits():
    fit = stata_fit("n ~ l(n, 1:2) + w + k", gmm={"n": (2, 4), "w": (1, 3)}, iv=["k"])
    # xtabond2 divides the residual sum of squares by N, where xtabond has N - K.
    sargan = fit.overid("sargan").statistic * fit.nobs / (fit.nobs - 4)
    stats = {"hansen": fit.overid().statistic, "sargan": sargan}
    check("ab_xtabond2_lag_limits", fit, stats | serial(fit))


def test_xtabond2_system():
    gmm = dict.fromkeys(["n", "w", "k"], (2, None))
    formula = "n ~ l(n, 1) + w + l(w, 1) + k + l(k, 1)"
    fit = stata_fit(formula, gmm=gmm, system=True, time_effects=True, steps=1)
    check("bb_system_gmm_roodman", fit, {"hansen": fit.overid().statistic} | serial(fit))
    small = fit.with_vcov({"CRV1": "id"}, ssc=te.ssc())
    assert_printed(small.se()["l(n, 1)"], ".026569")


@pytest.mark.parametrize(
    ("transform", "first", "second", "hansen"),
    [
        ("wooldridge", "0.657326", "0.745825", "56.6317"),
        ("chamberlain", "-0.608429", "-0.506350", "20.8541"),
    ],
)
def test_sequential_moments_on_patents(transform, first, second, hansen):
    """These figures come from a separate NumPy program, not from a publication."""
    df, options = shared_csv("patents_hgh.csv"), {"panel": ("id", "year"), "transform": transform}
    one, two = (te.panel_gmm("pat ~ logr", df, steps=steps, **options) for steps in (1, 2))
    assert_printed(one.coef()["logr"], first)
    assert_printed(two.coef()["logr"], second)
    assert_printed(two.overid().statistic, hansen)
    assert two.overid().df == 13
