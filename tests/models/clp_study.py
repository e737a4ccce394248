"""Bias, coverage and test size of `clp` over simulated samples."""

import numpy as np
import pandas as pd

import torchest as te
from tests.support import quiet
from torchest.api.spec.clp import linear_predictor


def study(make, truth, samples, methods, formula="y ~ x1 + x2", indicators="I(x1**2)", **options):
    """A row for each method and parameter of `truth`, over the samples `make(seed)`.

    `found` is the share of samples with an estimate; the other columns are over those. `size` is
    the rejection rate at 5% of the overidentification test for "minchi2", and else of test (4.4).
    """
    records = []
    for seed in range(samples):
        frame = make(seed)
        for method in methods:
            try:
                with quiet():
                    fit = te.clp(formula, frame, method=method, **options)
            except te.ConvergenceError:
                continue
            test = fit.overid() if method == "minchi2" else linear_predictor(fit, indicators)
            coef, se = fit.coef(), fit.se()
            whole = truth.keys() <= set(coef.index)
            rejects = float(test.pvalue < 0.05) if whole else np.nan
            records += [
                (method, name, coef[name] - value, se[name], rejects)
                for name, value in truth.items()
                if name in coef
            ]
    table = pd.DataFrame(records, columns=["method", "parameter", "error", "se", "rejects"])
    table["covers"] = table["error"].abs() < 1.96 * table["se"]
    return table.groupby(["method", "parameter"], sort=False).agg(
        found=("error", lambda errors: len(errors) / samples),
        bias=("error", "mean"),
        median_bias=("error", "median"),
        sd=("error", "std"),
        se=("se", "median"),
        coverage=("covers", "mean"),
        size=("rejects", "mean"),
    )


def assert_sound(table, samples, allowance=0.02):
    """Within three Monte Carlo errors, beyond an `allowance` on rates and a tenth of an sd."""
    noise = 3 * np.sqrt(0.05 * 0.95 / samples) + allowance
    assert (table["bias"].abs() < (0.1 + 3 / np.sqrt(samples)) * table["sd"]).all(), table
    assert ((table["coverage"] - 0.95).abs() < noise).all(), table
    assert ((table["size"] - 0.05).abs() < noise).all(), table
