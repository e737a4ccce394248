"""Quasi-maximum likelihood with any mean."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from tests.models.qmle_samples import DATA, MODELS, fit_model, floored, solved
from tests.support import PLAIN, assert_all_printed, assert_close, textbook_data


@pytest.mark.parametrize("name", MODELS)
def test_against_the_reference(name):
    s = solved(name)
    assert_close(s.fit.coef(), s.theta)
    assert_close(s.fit.vcov(), s.vcov, rtol=1e-7)
    outcomes = s.m.shape[1]
    assert_close(pd.DataFrame(s.fit.resid()).iloc[:, -outcomes:], s.u, atol=1e-9)
    assert_close(pd.DataFrame(s.fit.predict(DATA[::-3])).iloc[:, -outcomes:], s.m[::-3])


@pytest.mark.parametrize("name", ["wnls", "floor", "sur-common", "multinomial"])
def test_a_draw_repeats_every_step(name):
    counts = np.random.default_rng(0).poisson(1, (2, len(DATA)))
    with torch.device("meta"):
        draws = fit_model(name).bootstrap(weights=counts).draws
    for draw, count in zip(draws.to_numpy(), counts):
        assert_close(draw, fit_model(name, DATA.loc[DATA.index.repeat(count)]).coef(), rtol=1e-7)


@pytest.mark.parametrize("vcov", ["iid", "glm", "HC3"])
@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("linear", {}),
        ("positive", {"family": "gamma"}),
        ("binary", {"family": "binomial"}),
        ("count", {"family": "negative_binomial", "dispersion": 0.4}),
    ],
)
def test_index_models_equal_feglm(outcome, options, vcov):
    shared = options | {"vcov": vcov, "weights": "weight", "offset": "exposure", "ssc": PLAIN}
    ours, theirs = (f(f"{outcome} ~ x1 + kind", DATA, **shared) for f in (te.qmle, te.feglm))
    assert_close(ours.tidy(), theirs.tidy(), rtol=1e-6, atol=1e-10)
    assert_close(ours.statistics()["deviance"], theirs.statistics()["deviance"])


def test_textbook_table_19_1():
    formula = "children ~ educ + age + agesq + evermarr + urban + electric + tv"
    options = {"mean": lambda x, theta: (x @ theta).exp(), "vcov": "glm", "ssc": te.ssc()}
    fit = te.qmle(formula, textbook_data("fertil2"), family="poisson", **options)
    assert_all_printed(fit.coef(), {"educ": "-0.0217", "age": "0.337", "Intercept": "-5.375"})
    assert_all_printed(fit.se(), {"educ": "0.0025", "age": "0.009", "Intercept": "0.141"})


def test_boxcox_equals_the_same_function_written_out():
    def boxcox(x, theta):
        return (theta[0] + theta[1] * (x[:, 1] ** theta[2] - 1) / theta[2]).exp()

    options = {"formula": "count ~ positive", "data": DATA, "family": "poisson"}
    written = te.qmle(**options, mean=boxcox, start={"lambda": 1})
    assert_close(te.qmle(**options, mean="boxcox").tidy(), written.tidy(), rtol=1e-6)


def test_an_exact_fit_converges():
    exact = DATA.assign(y=2 + np.exp(1 + DATA["x1"] - DATA["x2"] / 2))
    fit = te.qmle("y ~ x1 + x2", exact, mean=floored, start={"floor": 0})
    assert_close(fit.coef(), [1, 1, -0.5, 2])


def test_a_collinear_column_is_dropped_from_every_equation():
    with pytest.warns(te.TorchestWarning, match="s2:twice"):
        fit = te.qmle(
            "s1 + s2 + s3 ~ x1 + twice + x2",
            DATA.assign(twice=2 * DATA["x1"]),
            family="multinomial",
        )
    assert_close(fit.coef(), solved("multinomial").theta)
    assert list(fit.predict(type="link").columns) == ["s2", "s3"]


def test_no_overdispersion_gives_poisson():
    with pytest.warns(te.TorchestWarning, match="no overdispersion"):
        fit = te.qmle("binary ~ x1", DATA, family="negative_binomial")
    assert_close(fit.coef(), te.fepois("binary ~ x1", DATA).coef())


@pytest.mark.parametrize("mean", [None, lambda x, theta: (x @ theta).exp()])
def test_separation_is_an_error(mean):
    separated = DATA.assign(d=(DATA["count"] == 0) & (DATA["z1"] > 0))
    with pytest.raises(te.ConvergenceError, match="without bound"):
        te.qmle("count ~ x1 + d", separated, family="poisson", mean=mean)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x1 | unit", {}, "absorbs no effects"),
        ("count + ~ x1", {}, "Cannot read"),
        ("linear ~ x1", {"family": "poisson"}, "nonnegative"),
        ("count ~ x1", {"family": "poison"}, "family="),
        ("count ~ x1", {"mean": "logistic"}, "cannot reach"),
        ("count ~ x1", {"start": {"x2": 1}}, "not a parameter"),
        ("count ~ x1", {"dispersion": 1}, "negative_binomial"),
        ("count ~ x1", {"variance": "weight"}, "function of the mean"),
        ("linear ~ x1", {"variance": lambda m: m}, "positive and finite"),
        ("count ~ x1", {"parameters": ["a"]}, "is a function"),
        ("count ~ x1", {"mean": lambda x, t: x * t}, "must return shape"),
        ("count ~ x1", {"mean": floored}, "failed for x"),
        ("count ~ x1", {"mean": torch.mv, "family": "poisson"}, "starting values"),
        ("count ~ x1", {"mean": torch.mv, "offset": "exposure"}, "offset="),
        ("count ~ x1", {"mean": lambda x, t: t[0] + t[1] + 0 * x[:, 0]}, "not identified.*x1"),
        ("s1 + s2 ~ x1", {"family": "multinomial"}, "must be one"),
        ("s1 + s2 + s3 ~ x1", {}, "collinear"),
        ("s1 + s2 ~ x1", {"family": "gamma"}, "Several outcomes"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(te.InputError, match=message):
        te.qmle(formula, DATA, **options)
