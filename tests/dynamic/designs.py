"""Simulation designs with known answers, for the tests and the Monte Carlo study.

The numbered ones are the examples of Wooldridge (1991), MIT working paper 574.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import torchest as te
from benchmarks import dynamic_data as data
from benchmarks.data import feedback_panel
from tests.support import quiet

PANEL = ("unit", "year")


@dataclass(frozen=True)
class Design:
    make: Callable
    estimator: Callable
    formula: str
    truth: Mapping[str, float]
    options: Mapping = field(default_factory=dict)

    def fit(self, frame, **options):
        return self.estimator(self.formula, frame, panel=PANEL, **{**self.options, **options})

    def study(self, units, replications):
        """For each coefficient: bias, spread, 95% coverage, and the sizes of 5% tests."""
        errors, covered, hansen, serial = [], [], [], []
        truth = pd.Series(self.truth)
        for seed in range(replications):
            with quiet():
                fit = self.fit(self.make(units, seed=seed))
            errors.append(fit.coef()[truth.index] - truth)
            covered.append(errors[-1].abs() < 1.959964 * fit.se()[truth.index])
            hansen.append(_rejects(fit.overid))
            serial.append(_rejects(te.spec.serial_correlation, fit, 2))
        errors = pd.DataFrame(errors)
        table = {"truth": truth, "bias": errors.mean(), "sd": errors.std()}
        table |= {"coverage": pd.DataFrame(covered).mean()}
        return pd.DataFrame(table).assign(hansen=np.mean(hansen), order2=np.mean(serial))


def _rejects(test, *arguments):
    try:
        return test(*arguments).pvalue < 0.05
    except te.InputError:  # The model has no such test.
        return np.nan


def feedback(units, seed=0):
    return feedback_panel(units, 6, seed=seed)


def one_asset(y, parameters):
    return y[:, 0] ** -parameters[0] * y[:, 1]


def two_assets(y, parameters):
    return y[:, :1] ** -parameters[0] * y[:, 1:]


def _sequential(make, formula, truth, **options):
    return Design(make, te.panel_gmm, formula, truth, options)


def _linear(**options):
    truth = {"l(y, 1)": 0.5, "x": 0.3, "w": -0.2}
    options = {"gmm": {"y": (2, 4), "x": (1, 3)}} | options
    return Design(data.autoregression, te.arellano_bond, "y ~ l(y, 1) + x + w", truth, options)


_EULER = {"start": {"alpha": 1.0}, "exogenous": ["x"], "max_lag": 1, "collapse": True}
_EULER |= {"instruments": {"bond": (2, 3), "growth": (2, 3)}}

POISSON = Design(feedback, te.fepois, "y ~ x | unit", {"x": 0.5})
DESIGNS = {
    "Wooldridge": _sequential(feedback, "y ~ x", {"x": 0.5}),
    "Chamberlain": _sequential(feedback, "y ~ x", {"x": 0.5}, transform="chamberlain"),
    "one-step update": _sequential(feedback, "y ~ x", {"x": 0.5}, steps="update"),
    "4.1 fitted instruments": _sequential(feedback, "y ~ x", {"x": 0.5}, fitted_instruments=True),
    "4.2 distributed lag": _sequential(
        data.distributed_lag, "y ~ x + l(x, 1)", {"x": 0.4, "l(x, 1)": 0.2}
    ),
    "4.3 lagged outcome": _sequential(
        data.lagged_outcome,
        "y ~ l(log1p(y), 1) + l(x, 1)",
        {"l(log1p(y), 1)": 0.3, "l(x, 1)": 0.4},
        max_lag=2,
    ),
    "4.4 endogenous": _sequential(
        data.endogenous, "y ~ x + d", {"x": 0.4, "d": -0.3}, endogenous=["d"], max_lag=2
    ),
    "4.5 expectations": _sequential(
        data.expectations,
        "y ~ x + f(z, 1)",
        {"x": 0.4, "f(z, 1)": 0.5},
        endogenous=["f(z, 1)"],
        max_lag=2,
    ),
    "4.6 binary choice": _sequential(
        data.binary_choice,
        "y ~ x",
        {"Intercept": 1.0, "x": 1.0},
        mean="logistic",
        instruments={"I(x ** 2)": (1, 1), "I(x ** 3)": (1, 1)},
        max_lag=1,
        start={"x": 0.5},
    ),
    "5.1 Euler": _sequential(
        data.euler, "growth + bond ~ x", {"x": 0.3, "alpha": 2.0}, outcome=one_asset, **_EULER
    ),
    "5.1 two assets": _sequential(
        data.euler,
        "growth + bond + stock ~ x",
        {"x": 0.3, "alpha": 2.0},
        outcome=two_assets,
        **_EULER,
    ),
    "linear feedback": _sequential(
        data.linear_feedback,
        "y ~ x",
        {"x": 0.5, "feedback1": 0.3},
        feedback=1,
        transform="chamberlain",
        max_lag=2,
    ),
    "difference": _linear(),
    "orthogonal": _linear(transform="orthogonal"),
    "system": _linear(system=True),
    "Anderson-Hsiao": _linear(gmm={"y": (2, 2), "x": (1, 1)}, collapse=True, steps=1),
}


def with_gaps(frame, share=0.1):
    """Some rows are absent, and the rest are shuffled."""
    return frame.sample(frac=1 - share, random_state=0)
