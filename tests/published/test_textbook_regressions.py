"""Figures printed in Wooldridge (2002), Econometric Analysis of Cross Section and Panel Data."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import torchest as te
from tests.support import PLAIN, assert_all_printed, assert_printed, textbook_data

EXAMPLES = json.loads((Path(__file__).parent / "textbook_regressions.json").read_text())
FAMILY = "nwifeinc + exper + expersq + age + kidslt6 + kidsge6"
PARENTS = "motheduc + fatheduc + huseduc"
FERTILITY = "frsthalf + age + agesq + evermarr + urban + electric + tv"
ROWS = {
    "ex4.4": "year == 1988",
    "ex6.5": "ky == 1",
    "ex7.9": "spring == 1",
    "ex9.": "inlf == 1",
    "ex10.6-ar1": "year == 1989",
    "ex11.3": "year == 87",
    "ex11.4": "year >= 1983",
    "ex11.7": "year >= 1981",
}
FAMILIES = {"logit": "logit", "15.2-probit": "probit", "vuong": "probit", "poisson": "poisson"}
TESTED = {
    "ex4.1": "age, kidslt6, kidsge6",
    "ex4.5": "IQ0, educ_IQ0",
    "ex5.4": "kidslt6, kidsge6",
    "ex10.5": "grant, grant_1",
    "ex10.6": "cgrant, cgrant_1",
}


def probit(formula, df):
    return te.feglm(formula, df, family="probit")


def tobit_residual(df):
    """Hours less their Tobit index, by a likelihood written out here."""
    x = np.column_stack([np.ones(len(df)), df[f"educ + {FAMILY}".split(" + ")]])
    x, y = x / np.abs(x).max(0), df["hours"].to_numpy() / 1000

    def score(theta):  # In slopes over sigma, and 1 / sigma.
        index, gap = x @ theta[:-1], theta[-1] * y - x @ theta[:-1]
        slope = np.where(y > 0, gap, -stats.norm.pdf(index) / stats.norm.sf(index))
        return np.r_[x.T @ slope, ((1 / theta[-1] - gap * y) * (y > 0)).sum()]

    theta = optimize.root(score, np.r_[np.zeros(x.shape[1]), 1.0]).x
    return 1000 * (y - x @ theta[:-1] / theta[-1])


def mroz(df, name):
    selection = f"inlf ~ {FAMILY} + " + (PARENTS if name.startswith("ex17.7") else "educ")
    index = probit(selection, df).predict(type="link")
    wage = te.feols(f"lwage ~ educ + {FAMILY}", df).predict()
    return df.assign(
        **{f"{column}sq": df[column] ** 2 for column in ("lwage", "age", "educ", "nwifeinc")},
        kid1=df["kidslt6"] == 1,
        kid2=df["kidslt6"] == 2,
        yhat=wage,
        yhatsq=wage**2,
        v2=te.feols(f"educ ~ {FAMILY} + {PARENTS}", df).resid(),
        imr=stats.norm.pdf(index) / stats.norm.cdf(index),
        vtobit=tobit_residual(df),
    )


def gpa3(df, _):
    df["u"] = te.feols(EXAMPLES["ex7.8"]["formula"], df).resid()
    return df.assign(u_1=df.sort_values("term").groupby("id")["u"].shift())


def jtrain(df, _):
    df["e"] = te.feols(EXAMPLES["ex10.6"]["formula"], df).resid()
    return df.assign(e_1=df.groupby("fcode")["e"].shift())


def crime4(df, _):
    county = df.groupby("county")
    rate = county["lcrmrte"]
    return df.assign(dy_1=county["clcrmrte"].shift(), y_2=rate.shift(2), y_3=rate.shift(3))


def ezunem(df, _):
    growth = df.groupby("city")["guclms"]
    return df.assign(dy_1=growth.shift(), dy_2=growth.shift(2))


def jtrain2(df, _):
    controls = "re74 + re75 + age + agesq + nodegree + married + black + hisp"
    score = probit(f"train ~ {controls}", df).predict()
    return df.assign(ps=score, train_ps=df["train"] * (score - 0.416))


def fertil2(df, _):
    df["educ7"] = df["educ"] >= 7
    fitted = probit(f"educ7 ~ {FERTILITY}", df).predict()
    return df.assign(ghat=fitted, v2=te.feols(f"educ ~ {FERTILITY}", df).resid())


PREPARE = {
    prepare.__name__: prepare for prepare in (mroz, gpa3, jtrain, crime4, ezunem, jtrain2, fertil2)
} | {
    "wage2": lambda df, _: df.assign(IQ0=df["IQ"] - 100, educ_IQ0=df["educ"] * (df["IQ"] - 100)),
    "card": lambda df, _: df.eval("black_educ = black * educ").eval(
        "black_nearc4 = black * nearc4"
    ),
}


def fit_example(name):
    example = EXAMPLES[name]
    df = PREPARE.get(example["data"], lambda df, _: df)(textbook_data(example["data"]), name)
    for prefix, rows in ROWS.items():
        df = df.query(rows) if name.startswith(prefix) else df
    for part, family in FAMILIES.items():
        if part in name:
            options = {"hessian": "observed", "vcov": "iid", "ssc": PLAIN}
            return te.feglm(example["formula"], df, family=family, **options)
    return te.feols(example["formula"], df, vcov="iid")


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name):
    example, fit = EXAMPLES[name], fit_example(name)
    assert fit.nobs == example["nobs"]
    assert_all_printed(fit.coef(), example["coef"])
    for kind, printed in example["se"].items():
        other = {
            "iid": lambda: fit,
            "robust": lambda: fit.with_vcov("HC1" if name == "ex5.3" else "HC0"),
            "cluster": lambda: fit.with_vcov({"CRV1": "fcode"}, ssc=PLAIN),
            "glm": lambda: fit.with_vcov("glm", ssc=te.ssc()),
        }[kind]()
        assert_all_printed(other.se(), printed)
    for statistic, printed in example["statistics"].items():
        assert_printed(compute(name, fit, statistic), printed, statistic)


def compute(name, fit, statistic):
    if statistic.startswith("t_"):
        return fit.tstat()[statistic[2:]]
    if "F" in statistic:
        if statistic.startswith("first_stage"):
            (test,) = fit.first_stage().values()
        else:
            test = (fit.with_vcov("HC1") if "robust" in statistic else fit).wald(TESTED[name])
        return test.pvalue if statistic.endswith("_p") else test.statistic
    if statistic == "sigma" and "poisson" in name:
        return np.sqrt(fit.statistics()["pearson"] / (fit.nobs - len(fit.coef())))
    return fit.loglik if statistic == "loglik" else fit.statistics()[statistic]
