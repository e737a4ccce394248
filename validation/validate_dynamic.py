"""Bias, coverage and test size of the dynamic panel estimators."""

import numpy as np
import pytest

from tests.dynamic.designs import DESIGNS, POISSON

UNITS, REPLICATIONS = 2000, 100
# Three standard errors of a rate near 5% or 95%.
MARGIN = 3 * np.sqrt(0.05 * 0.95 / REPLICATIONS)


def study(name, design):
    table = design.study(UNITS, REPLICATIONS)
    print(f"\n{name}\n{table.round(3).to_string()}")
    return table


@pytest.mark.parametrize("name", DESIGNS)
def test_consistent_estimators(name):
    table = study(name, DESIGNS[name])
    assert (table["bias"].abs() < 0.6 * table["sd"]).all()
    assert (table["coverage"] > 0.95 - MARGIN).all()
    assert not (table[["hansen", "order2"]] > 0.05 + MARGIN).any(axis=None)


def test_poisson_is_biased_by_feedback():
    table = study("fixed-effects Poisson", POISSON)
    assert (table["bias"] < -5 * table["sd"]).all()
    assert (table["coverage"] < 0.05).all()
