"""Rejection rates at the 5% level, under true nulls, of the tests for instruments and systems."""

import numpy as np
import pandas as pd

import torchest as te
from benchmarks.systems import EQUATIONS, INSTRUMENTS, simultaneous

SAMPLES, ROWS = 500, 1000
# Three and a half standard errors of a rate over that many samples.
MARGIN = 3.5 * (0.05 * 0.95 / SAMPLES) ** 0.5


def single_equation(seed):
    rng = np.random.default_rng(seed)
    x, z1, z2, z3, v, e = rng.normal(size=(6, ROWS))
    spread, d, weak = 0.5 + 0.5 * np.abs(z1), x + z1 + z2 + v, 0.02 * z1 + v
    df = pd.DataFrame({"x": x, "z1": z1, "z2": z2, "z3": z3, "d": d, "weak": weak})
    df = df.assign(
        y=x + d + spread * (0.8 * v + 0.6 * e),
        exogenous=x + d + spread * e,
        constant=x + d + 0.8 * v + 0.6 * e,
        frail=x + weak + spread * (0.95 * v + 0.3 * e),
        mixed=x + d + 2 * v + v * d + 0.5 * e,
    )
    fit, exogenous, constant = (
        te.feols(f"{y} ~ x | d ~ z1 + z2", df) for y in ("y", "exogenous", "constant")
    )
    frail = te.feols("frail ~ x | weak ~ z1 + z2 + z3", df)
    stacked = te.two_step("mixed ~ x + d + v + v:d", df, residuals={"v": "d ~ x + z1 + z2"})
    df["v"] = te.feols("d ~ x + z1 + z2", df).resid()
    return {
        "endogeneity, F": te.spec.endogeneity(exogenous),
        "endogeneity, LM": te.spec.endogeneity(exogenous, form="LM"),
        "contrast of 2SLS and OLS": te.spec.contrast(
            exogenous, te.feols("exogenous ~ x + d", df), "d"
        ),
        "LM after 2SLS": te.spec.lagrange_multiplier(fit, "d = 1"),
        "RESET after 2SLS": te.spec.reset(fit),
        "Breusch-Pagan after 2SLS": te.spec.breusch_pagan(constant),
        "Anderson-Rubin, weak instruments": te.spec.anderson_rubin(frail, 1),
        "two_step t": stacked.wald("d = 1"),
        "invalid: 2SLS t, weak instruments": frail.wald("weak = 1"),
        "invalid: second step's own t": te.feols("mixed ~ x + d + v + v:d", df).wald("d = 1"),
    }


def system(seed):
    df = simultaneous(ROWS, seed)
    three, optimal = (
        te.system_iv(EQUATIONS, df, instruments=INSTRUMENTS, method=m) for m in ("3sls", "gmm")
    )
    return {
        "3SLS Wald across equations": three.wald("y1:x1 = y2:x1"),
        "3SLS reduced form t": three.reduced_form().wald(f"y1:z1 = {1 / 1.06}"),
        "GMM overidentification": optimal.overid(),
    }


def test_rejection_rates():
    tests = [single_equation(seed) | system(seed) for seed in range(SAMPLES)]
    rates = pd.DataFrame([{k: t.pvalue < 0.05 for k, t in row.items()} for row in tests]).mean()
    print(f"\n{rates.to_string()}")
    invalid = rates.index.str.startswith("invalid")
    assert ((rates[~invalid] - 0.05).abs() < MARGIN).all()
    assert (rates[invalid] > 0.2).all()
