"""Bias, coverage and test size of each conditional linear predictor, and power against a square."""

import numpy as np
import pytest
import torch
from scipy import special

from tests.models.clp_samples import RHO, SIGMA2, SLOPES, common_effect, exponential, simulate
from tests.models.clp_study import assert_sound, study

METHODS = ["qcmle", "mnls", "wmnls", "minchi2"]
PANEL, X1 = ("unit", "year"), {"x1": SLOPES[0]}


def report(title, samples, make, truth, methods, **options):
    table = study(make, truth, samples, methods, **{"panel": PANEL, **options})
    print(f"\n{title}, {samples} samples\n{table.round(4).to_string()}")
    return table


def test_counts():
    def make(seed):
        return simulate("count", 1000, seed=seed, keep=0.9)

    table = report("Counts, 1,000 units by 5", 200, make, X1, METHODS)
    assert (table["found"] == 1).all()
    assert_sound(table, 200)


def test_power_against_an_omitted_square():
    def make(seed):
        return simulate("count", 1000, seed=seed, mean=lambda a, b: exponential(a + a**2 / 10, b))

    table = report("Counts with an omitted square", 20, make, X1, ["qcmle"])
    assert (table["size"] > 0.8).all()


def test_gamma():
    def make(seed):
        return simulate("gamma", 5000, seed=seed, keep=0.9)

    truth = X1 | {"sigma2": SIGMA2}
    table = report("Gamma, 5,000 units by 5", 50, make, truth, METHODS, variance="gamma")
    assert_sound(table.loc[["qcmle", "minchi2"]], 50)
    assert (table["coverage"] > 0.95 - 0.02 - 3 * np.sqrt(0.05 * 0.95 / 50)).all()


@pytest.mark.parametrize("variance", ["gamma", "count"])
def test_serial_correlation(variance):
    def make(seed):
        return simulate(f"{variance}-ar1", 5000, 8, seed=seed, keep=0.9)

    title, truth = f"AR(1), {variance}, 5,000 units by 8", X1 | {"sigma2": SIGMA2, "rho": RHO}
    options = {"variance": variance, "correlation": "ar1"}
    table = report(title, 25, make, truth, ["qcmle"], **options)
    assert_sound(table.xs("x1", level="parameter"), 25)


def test_a_common_effect():
    def make(seed):
        return common_effect(1000, seed=seed)

    def mean_only(w, coef):
        """These counts lack the variance that an indicator times the total would also test."""
        return torch.stack([w[..., :1] ** 2, torch.zeros_like(w[..., :1])], -2)

    options = {"formula": "y ~ x1 + x2 | time", "panel": ("part", "time"), "indicators": mean_only}
    table = report("Common effect, 1,000 periods by 4", 200, make, X1, ["qcmle"], **options)
    assert_sound(table, 200, allowance=0.03)


MEANS = {
    "logistic": (lambda a, b: 50 * special.expit(0.8 * a + 0.4 * b - 2), {"Intercept": -2}),
    "normal_cdf": (lambda a, b: 50 * special.ndtr(0.8 * a + 0.4 * b - 2), {"Intercept": -2}),
    "boxcox": (lambda a, b: exponential(2 * np.sqrt(a), 2 * np.sqrt(b)), {"lambda": 0.5}),
}


@pytest.mark.parametrize("mean", MEANS)
def test_other_means(mean):
    function, shape = MEANS[mean]

    def make(seed):
        return simulate("count", 1000, seed=seed, mean=function)

    options = {"mean": mean, "indicators": "x1:x2"}
    assert_sound(
        report(f"Mean {mean}, 1,000 units", 60, make, X1 | shape, ["qcmle"], **options), 60
    )


def test_a_users_predictor():
    def make(seed):
        return simulate("count", 1000, seed=seed)

    options = {
        "predictor": lambda w, theta: torch.softmax(w @ theta, -1)[..., None],
        "instruments": "0 + x1 + x2 + I(x1**2) + x1:x2",
    }
    assert_sound(
        report("A user's predictor, 1,000 units", 60, make, X1, ["minchi2"], **options), 60
    )
