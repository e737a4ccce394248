"""Bias, coverage and test size of the dynamic panel estimators."""

import numpy as np
import pytest

from tests.dynamic.designs import DESIGNS, POISSON

UNITS, REPLICATIONS = 2000, 100
# Three standard errors of a rate near 5% or 95%.
MARGIN = 3 * np.sqrt(0.05 * 0.95 / REPLICATIONS)
# Shortfalls that docs/dynamic-panels.md reports.
KNOWN_MISSES = {
    "4.4 endogenous": "the bias is 0.65 standard deviations",
    "4.6 binary choice": "Hansen's test rejects 15% of the time",
}


def study(name, design):
    table = design.study(UNITS, REPLICATIONS)
    print(f"\n{name}\n{table.round(3).to_string()}")
    return table


@pytest.mark.parametrize("name", DESIGNS)
def test_consistent_estimators(name, request):
    table = study(name, DESIGNS[name])
    assert (table["coverage"] > 0.95 - MARGIN).all()
    if name in KNOWN_MISSES:
        request.applymarker(pytest.mark.xfail(reason=KNOWN_MISSES[name], strict=True))
    assert (table["bias"].abs() < 0.6 * table["sd"]).all()
    assert not (table[["hansen", "order2"]] > 0.05 + MARGIN).any(axis=None)


def test_poisson_is_biased_by_feedback():
    table = study("fixed-effects Poisson", POISSON)
    assert (table["bias"] < -5 * table["sd"]).all()
    assert (table["coverage"] < 0.05).all()
