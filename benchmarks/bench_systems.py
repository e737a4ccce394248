"""Three-equation 3SLS on a million rows, beside linearmodels."""

from functools import lru_cache

import numpy as np
import pytest
from linearmodels import IV3SLS

import torchest as te
from benchmarks.systems import bracketed, simultaneous

ROWS = 1_000_000
VARIANCES = {"iid": "unadjusted", "hetero": "robust"}


def with_torchest(frame, vcov):
    fit = te.system_iv(bracketed(), frame, vcov=vcov)
    return fit.coef(), fit.se()


def with_linearmodels(frame, vcov):
    fit = IV3SLS.from_formula(bracketed(), frame).fit(method="gls", cov_type=VARIANCES[vcov])
    return (
        values.rename(lambda name: name.replace("_", ":"))
        for values in (fit.params, fit.std_errors)
    )


@lru_cache(maxsize=1)
def data():
    return simultaneous(ROWS)


@pytest.mark.parametrize("program", ["torchest", "linearmodels"])
@pytest.mark.parametrize("vcov", VARIANCES)
def test_three_stage_least_squares(timed, vcov, program):
    frame = data()
    run, rounds = (with_torchest, 7) if program == "torchest" else (with_linearmodels, 1)
    coef, se = timed(f"3SLS, {vcov}", program, lambda: tuple(run(frame, vcov)), rounds=rounds)
    expected_coef, expected_se = with_torchest(frame, vcov)
    np.testing.assert_allclose(coef[expected_coef.index], expected_coef, rtol=1e-8)
    np.testing.assert_allclose(se[expected_se.index], expected_se, rtol=1e-6)
