"""Test (4.4) against the paper's regression of 1 on the corrected products, in NumPy."""

import numpy as np
import pytest
import torch

import torchest as te
from benchmarks.reference import clp as reference
from tests.models.clp_samples import simulate
from tests.models.test_clp import GENERAL, clp, gappy, general_in_numpy, one_for_each, with_totals
from tests.support import assert_close, assert_printed, quiet, shared_csv
from torchest.api.spec.clp import linear_predictor

COUNTS = reference.count_predictor(k=2)


def units_of(kind):
    return reference.units_of(gappy(kind), "y", ["x1", "x2"])


def squares(predictor):
    def indicator(unit, theta):
        return np.kron(np.eye(len(predictor[1](unit))), unit["x"] ** 2)

    return predictor, indicator


def test_the_default_is_the_papers_hausman_test():
    fit = clp(shared_csv("patents_hgh.csv"), "pat ~ logr + logr1", panel=("id", "year"))
    assert_printed(linear_predictor(fit).statistic, "4.28061")
    assert linear_predictor(fit).df == 2


def test_the_default_agrees_with_the_test_after_fepois():
    with quiet():
        expected = te.spec.hausman(te.fepois("y ~ x1 + x2 | unit", gappy("count")))
    assert_close(linear_predictor(clp(gappy("count"))).statistic, expected.statistic)


@pytest.mark.parametrize("method", ["qcmle", "mnls", "minchi2"])
def test_counts(method):
    fit, units, weight = clp(gappy("count"), method=method), units_of("count"), None
    conditions = [reference.quasi_score(COUNTS), reference.least_squares(COUNTS)]
    if method == "minchi2":
        first = clp(gappy("count")).coef().to_numpy()
        conditions = [reference.held(condition, first) for condition in conditions]
        scores, _ = reference.moments(units, conditions, first)
        weight = np.linalg.inv(scores.T @ scores)
    else:
        conditions = [conditions[method == "mnls"]]
    theta = fit.coef().to_numpy()
    test = linear_predictor(fit, "I(x1**2) + I(x2**2)")
    expected = reference.moment_test(units, conditions, squares(COUNTS), theta, weight)
    assert_close([test.statistic, test.df], [expected, 4])


def test_stacked_steps_whose_slope_is_not_symmetric():
    frame = simulate("gamma", 150).assign(a=lambda f: f["x1"] ** 2, b=lambda f: f["x2"] ** 2)
    fit = clp(frame, variance="gamma")
    predictor = reference.covariance_predictor(reference.power_omega(1), 2)
    conditions = [reference.quasi_score(COUNTS, 2), reference.least_squares(predictor, first=2)]
    units, theta = reference.units_of(frame, "y", ["x1", "x2"]), fit.coef().to_numpy()
    expected = reference.moment_test(units, conditions, squares(predictor), theta)
    assert_close(linear_predictor(fit, frame[["a", "b"]]).statistic, expected)
    as_function = linear_predictor(fit, lambda w, coef: w[:, :, None, :] ** 2)
    assert_close([as_function.statistic, as_function.df], [expected, 2])
    assert linear_predictor(fit).df == 2  # The equation for sigma2 holds already.


def test_a_users_predictor():
    frame, predictor = with_totals(gappy("count")), (general_in_numpy, COUNTS[1])
    fit = clp(frame, **GENERAL)
    conditions, theta = [reference.least_squares(predictor)], fit.coef().to_numpy()
    expected = reference.moment_test(units_of("count"), conditions, squares(predictor), theta)
    with torch.device("meta"):
        assert_close(linear_predictor(fit, "I(x1**2) + I(x2**2)").statistic, expected)
    with pytest.raises(te.InputError, match="Give indicators"):
        linear_predictor(fit)
    with pytest.raises(te.InputError, match=r"indicators\(w, theta\).*K=2"):
        linear_predictor(fit, lambda w, coef: one_for_each(w, coef)[:, :, :1])


def test_redundant_indicators_cost_no_degrees_of_freedom():
    fit = clp(gappy("count"))
    # The QCMLE sets x1'u to zero, and residuals sum to zero in each unit.
    assert linear_predictor(fit, "x1 + unit").df == 1
    with pytest.raises(te.InputError, match="nothing to test"):
        linear_predictor(fit, "unit")


def test_frequency_weights_equal_repeated_units():
    frame = gappy("count").assign(copies=lambda f: 1 + f["unit"] % 3)
    repeated = frame.loc[frame.index.repeat(frame["copies"])]
    repeated = repeated.assign(unit=repeated["unit"] + 1000 * repeated.groupby(level=0).cumcount())
    weighted = clp(frame, weights="copies", weights_type="fweights", method="mnls")
    expected = linear_predictor(clp(repeated.reset_index(), method="mnls"))
    assert_close(linear_predictor(weighted).statistic, expected.statistic)


def test_bootstrap_p_value_and_other_models():
    fit = clp(simulate("count", 1000))
    test = linear_predictor(fit, reps=999, seed=0)
    assert test.reps == 999
    assert abs(test.pvalue - linear_predictor(fit).pvalue) < 0.06
    with pytest.raises(te.InputError, match="needs a fit by clp"):
        linear_predictor(te.feols("y ~ x1", gappy("count")))
