"""Every design recovers its parameters, and a slice of the Monte Carlo study."""

import pandas as pd
import pytest

import torchest as te
from benchmarks.dynamic_data import autoregression, endogenous
from tests.dynamic.designs import DESIGNS, PANEL, POISSON, with_gaps


@pytest.mark.parametrize("name", DESIGNS)
def test_parameters_are_recovered_from_a_panel_with_gaps(name):
    design = DESIGNS[name]
    fit, truth = design.fit(with_gaps(design.make(12_000))), pd.Series(design.truth)
    se = fit.se()[truth.index]
    assert ((fit.coef()[truth.index] - truth).abs() < 3.5 * se).all()
    assert (se < 0.15 * truth.abs()).all()


def test_feedback_biases_poisson_and_not_sequential_moments():
    poisson, sequential = (d.study(2000, 20).loc["x"] for d in (POISSON, DESIGNS["Wooldridge"]))
    assert poisson["bias"] < -0.08
    assert poisson["coverage"] == 0
    assert abs(sequential["bias"]) < 0.02
    assert sequential["coverage"] >= 0.8
    assert sequential["hansen"] <= 0.2


def test_difference_gmm_covers_and_its_tests_hold_their_size():
    table = DESIGNS["difference"].study(1000, 20)
    assert (table["bias"].abs() < 0.025).all()
    assert (table["coverage"] >= 0.8).all()
    assert (table[["hansen", "order2"]] <= 0.2).all(axis=None)


def test_the_tests_reject_what_is_false():
    fit = DESIGNS["difference"].fit(autoregression(4000, moving_average=0.5))
    assert te.spec.serial_correlation(fit, 2).pvalue < 1e-3
    assert fit.overid().pvalue < 1e-3
    frame = DESIGNS["Wooldridge"].make(4000)
    assert te.panel_gmm("y ~ x", frame, panel=PANEL, exogenous=["x"]).overid().pvalue < 1e-3


def test_an_outside_instrument_sharpens_an_endogenous_regressor():
    design, frame = DESIGNS["4.4 endogenous"], endogenous(5000)
    fit = design.fit(frame, instruments={"z": (0, 1)})
    assert abs(fit.coef()["d"] + 0.3) < 3 * fit.se()["d"]
    assert fit.se()["d"] < 0.5 * design.fit(frame).se()["d"]
    ignored = design.fit(frame, endogenous=None)
    assert abs(ignored.coef()["d"] + 0.3) > 10 * ignored.se()["d"]
