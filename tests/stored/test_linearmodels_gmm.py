"""Against the stored output of linearmodels' IVGMM and IVGMMCUE."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchest as te
from tests.support import assert_close

FITS = json.loads(Path(__file__).with_name("linearmodels_gmm.json").read_text())["fits"]


@pytest.mark.parametrize("stored", FITS, ids=lambda s: f"{s['steps']}, {s['vcov']}")
def test_matches_linearmodels(df, stored):
    df["row"], df["Intercept"], steps = np.arange(len(df)), 1.0, stored["steps"]
    formula = "linear ~ x1 | d1 ~ z1 + z2 + z3 + whole"
    fit = te.gmm(formula, df, steps=steps, vcov=stored["vcov"], panel=(None, "row"))
    # Its continuously updated estimate comes from BFGS on numerical gradients.
    rtol = 1e-5 if steps == "cue" else 1e-9
    # Iteration stops once a step is under 1e-10 sqrt(n) standard errors.
    settled = 1e-10 * len(df) ** 0.5 * fit.se().max() if steps == "iterated" else 1e-12
    assert_close(fit.coef(), stored["coef"], rtol=rtol, atol=settled)
    errors = stored["se"]
    if steps == 2:
        # It reports a sandwich around the last residuals; (G'WG)^-1 follows from its weight.
        z = df[["Intercept", "x1", "z1", "z2", "z3", "whole"]].to_numpy()
        slope = z.T @ df[["Intercept", "x1", "d1"]].to_numpy()
        errors = np.diag(np.linalg.inv(slope.T @ stored["weight"] @ slope / len(df))) ** 0.5
    assert_close(fit.se(), errors, rtol=rtol)
    if steps != 1:
        assert_close(fit.overid().statistic, stored["j"], rtol=1e-9)
