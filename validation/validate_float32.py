"""float32 against float64 at ten million rows, with badly scaled columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te

ROWS = 10_000_000
# The mean and scale of x1, the scale of x2, and whether float32 can hold them.
COLUMNS = {
    "mean 30 sd, scales 1e6 and 1e-6": (30, 1e6, 1e-6, True),
    "mean 1e6 sd": (1e6, 1, 1, False),
    "scales 1e20 and 1e-20": (0, 1e20, 1e-20, False),
}
MODELS = {
    "ols": (te.feols, "w ~ x1 + x2"),
    "ols, unit and year": (te.feols, "w ~ x1 + x2 | unit + year"),
    "poisson": (te.fepois, "y ~ x1 + x2"),
    "poisson, unit and year": (te.fepois, "y ~ x1 + x2 | unit + year"),
}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(ROWS), 10)
    # x2 takes few values, so that its rounding errors do not average out.
    x1, x2 = rng.normal(size=ROWS), rng.integers(-5, 6, ROWS) / 3
    index = 1 + 0.3 * x1 - 0.2 * x2 + rng.normal(0, 0.3, ROWS // 10)[unit] + 0.02 * year
    outcomes = {"w": index + rng.normal(size=ROWS), "y": rng.poisson(np.exp(index)).astype(float)}
    return pd.DataFrame({"unit": unit, "year": year, "x1": x1, "x2": x2, **outcomes})


@pytest.mark.parametrize("columns", COLUMNS)
@pytest.mark.parametrize("model", MODELS)
def test_float32_at_ten_million_rows(frame, model, columns):
    (estimator, formula), (mean, first, second, is_held) = MODELS[model], COLUMNS[columns]
    data = frame.assign(x1=(frame.x1 + mean) * first, x2=frame.x2 * second)
    with warnings.catch_warnings(record=True, action="always") as caught:
        exact = estimator(formula, data).tidy()
        single = estimator(formula, data, dtype=torch.float32).tidy()
    stayed = not any("runs in float64" in str(warning.message) for warning in caught)
    coef = ((single["Estimate"] - exact["Estimate"]).abs() / exact["Std. Error"]).max(skipna=False)
    errors = (single["Std. Error"] / exact["Std. Error"] - 1).abs().max(skipna=False)
    used = "float32" if stayed else "float64"
    print(f"\n| {model} | {columns} | {used} | {coef:.1e} | {errors:.1e} |")
    assert stayed == is_held and coef < 0.01 and errors < 1e-3
