"""Agreement with the NumPy reference, which writes every instrument matrix out."""

import numpy as np
import pytest
import torch
from scipy import optimize, special

import torchest as te
from benchmarks import dynamic_data as data
from benchmarks.reference import dynamic as reference
from benchmarks.reference.dynamic import lag, lag_instruments, wide
from tests.dynamic.designs import DESIGNS, PANEL, feedback, two_assets, with_gaps
from tests.support import assert_close

TRANSFORMS = ["wooldridge", "chamberlain"]


def assert_matches(fit, expected):
    assert_close(fit.coef(), expected.coef, rtol=1e-7, atol=1e-9)
    assert_close(fit.vcov(), expected.vcov, rtol=1e-6)
    assert_close(fit.overid().statistic, expected.hansen, rtol=1e-7)
    assert fit.overid().df == expected.df


def assert_same(fit, other):
    assert_close(fit.coef(), other.coef(), rtol=1e-7, atol=1e-9)
    assert_close(fit.se(), other.se(), rtol=1e-6)
    assert_close(fit.overid().statistic, other.overid().statistic, rtol=1e-6)


def numerically(function):
    """Residuals with a gradient by central differences."""

    def residuals(theta):
        moves = 1e-5 * np.eye(len(theta))
        slopes = [(function(theta + move) - function(theta - move)) / 2e-5 for move in moves]
        return function(theta), np.stack(slopes, -1)

    return residuals


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_default_instruments(transform, gaps):
    df = with_gaps(feedback(12_000), gaps)
    expected = reference.panel_gmm(wide(df, "y"), wide(df, "x")[..., None], transform=transform)
    assert_matches(te.panel_gmm("y ~ x", df, panel=PANEL, transform=transform), expected)
    first = te.panel_gmm("y ~ x", df, panel=PANEL, transform=transform, steps=1)
    assert_close(first.coef(), expected.first)


@pytest.mark.parametrize("collapse", [False, True])
def test_each_kind_of_regressor_has_its_own_dates(collapse):
    df = data.endogenous(800)
    df = with_gaps(df.assign(w=np.random.default_rng(1).normal(size=len(df))))
    y, x, d, w, z = (wide(df, name) for name in "yxdwz")
    dates = [(x, 1, 3), (d, 2, 3), (w, -2, 3), (z, 1, 3)]
    constants = np.ones((len(y), 5, 1)) * (1 if collapse else np.eye(5))
    instruments = np.dstack([constants, *(lag_instruments(*each, collapse) for each in dates)])
    options = {"exogenous": ["w"], "endogenous": ["d"], "instruments": ["z"], "max_lag": 3}
    fit = te.panel_gmm("y ~ x + d + w", df, panel=PANEL, collapse=collapse, **options)
    assert_matches(fit, reference.panel_gmm(y, np.dstack([x, d, w]), instruments))


def test_lags_of_one_variable_instrument_once_and_year_dummies_add_nothing():
    df = data.distributed_lag(800)
    y, x = wide(df, "y"), wide(df, "x")
    dummies = np.ones((800, 1, 1)) * np.eye(6)[:, 2:]
    expected = reference.panel_gmm(
        y, np.dstack([x, lag(x), dummies]), reference.default_instruments(x[..., None])
    )
    fit = te.panel_gmm("y ~ x + l(x, 1) | unit + year", df, panel=PANEL)
    assert_matches(fit, expected)
    assert_same(fit, te.panel_gmm("y ~ x + l(x, 1) + i(year)", df, panel=PANEL))
    options = {"panel": PANEL, "collapse": True}
    collapsed = te.panel_gmm("y ~ x + l(x, 1)", df, time_effects=True, **options)
    assert collapsed.statistics()["instruments"] == 4 + 5


def test_the_update_and_the_fitted_instruments():
    df = feedback(800)
    y, x = wide(df, "y"), wide(df, "x")[..., None]
    z, first = reference.default_instruments(x), reference.panel_gmm(y, x).first
    residuals, _ = reference.exponential_residuals(y, x)
    r, gradient = residuals(first)

    def weight(z):
        psi = np.einsum("itm,it->im", z, r)
        return np.linalg.inv(psi.T @ psi)

    total, jacobian = np.einsum("itm,it->m", z, r), np.einsum("itm,itp->mp", z, gradient)
    step = np.linalg.solve(jacobian.T @ weight(z) @ jacobian, jacobian.T @ weight(z) @ total)
    assert_close(te.panel_gmm("y ~ x", df, panel=PANEL, steps="update").coef(), first - step)

    z = np.dstack([z, lag_instruments(np.exp(x @ first) * x[..., 0], 1)])
    coef, total, jacobian = reference.gauss_newton(residuals, z, weight(z), first)
    vcov, hansen = np.linalg.inv(jacobian.T @ weight(z) @ jacobian), total @ weight(z) @ total
    fit = te.panel_gmm("y ~ x", df, panel=PANEL, fitted_instruments=True)
    assert_matches(fit, reference.Result(first, coef, vcov, hansen, z.shape[-1] - 1))


def test_continuous_updating_minimises_its_criterion():
    df = feedback(500)
    x = wide(df, "x")[..., None]
    z, (residuals, _) = (
        reference.default_instruments(x),
        reference.exponential_residuals(wide(df, "y"), x),
    )

    def criterion(beta):
        psi = np.einsum("itm,it->im", z, residuals(np.array([beta]))[0])
        return psi.sum(0) @ np.linalg.solve(psi.T @ psi, psi.sum(0))

    best = optimize.minimize_scalar(criterion, (0.4, 0.6), tol=1e-12)
    fit = te.panel_gmm("y ~ x", df, panel=PANEL, steps="cue")
    assert_close([fit.coef()["x"], fit.overid().statistic], [best.x, best.fun], rtol=1e-6)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_linear_feedback(transform):
    df = data.linear_feedback(1500)
    y, x = wide(df, "y"), wide(df, "x")
    centred = x[:, 1:] - x[:, 1:].mean()

    def residual(theta):
        ratio = (y[:, 1:] - theta[1] * y[:, :-1]) * np.exp(-theta[0] * centred)
        factor = 1 if transform == "wooldridge" else np.exp(theta[0] * centred[:, :-1])
        return np.diff(ratio) * factor

    z = np.dstack([reference.default_instruments(x[..., None]), lag_instruments(y, 2)])[:, 1:]
    expected = reference.two_step(
        numerically(residual), np.ones((1500, 4)), z, np.array([0.5, 0.3])
    )
    assert_matches(
        te.panel_gmm("y ~ x", df, panel=PANEL, feedback=1, transform=transform), expected
    )


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_vector_outcome(transform):
    df = data.euler(600)
    x, growth, bond, stock = (wide(df, name) for name in ("x", "growth", "bond", "stock"))

    def residual(theta):
        mu = np.exp(theta[0] * (x - x.mean()))
        taus = (growth ** -theta[1] * asset for asset in (bond, stock))
        factor = 1 if transform == "wooldridge" else mu[:, :-1]
        return np.hstack([np.diff(tau / mu) * factor / tau.std() for tau in taus])

    z = np.dstack([reference.default_instruments(x[..., None], 1, 1), lag_instruments(bond, 2, 2)])
    z = np.block([[z, 0 * z], [0 * z, z]])
    expected = reference.two_step(numerically(residual), np.ones((600, 10)), z, np.array([0.3, 2]))
    options = {"instruments": {"bond": (2, 2)}, "max_lag": 1, "transform": transform}
    options |= {"outcome": two_assets, "start": {"alpha": 1.5}}
    fit = te.panel_gmm("growth + bond + stock ~ x", df, panel=PANEL, **options)
    assert_matches(fit, expected)
    assert fit.resid().shape == (3000, 2)


@pytest.mark.parametrize("mean", ["logistic", "normal_cdf", "boxcox"])
def test_other_means(mean):
    df = data.binary_choice(4000) if mean != "boxcox" else feedback(4000).eval("x = exp(x)")
    y, x = wide(df, "y"), wide(df, "x")
    log_mean = {
        "logistic": lambda theta: special.log_expit(theta[0] + theta[1] * x),
        "normal_cdf": lambda theta: special.log_ndtr(theta[0] + theta[1] * x),
        "boxcox": lambda theta: theta[0] * special.boxcox(x, theta[1]),
    }[mean]
    residuals = numerically(lambda t: np.diff(y * np.exp(log_mean(t).mean() - log_mean(t))))
    z = reference.default_instruments(np.dstack([x, x**2]), 1, 1)
    options = {"mean": mean, "max_lag": 1, "instruments": ["I(x ** 2)"], "start": {"x": 0.5}}
    fit = te.panel_gmm("y ~ x", df, panel=PANEL, **options)
    assert_matches(
        fit, reference.two_step(residuals, np.ones((4000, 5)), z, 0.9 * fit.coef().to_numpy())
    )


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("steps", [2, "iterated"])
def test_a_users_exponential_mean_is_the_built_in_one(transform, steps):
    df = with_gaps(data.distributed_lag(600))
    options = {"panel": PANEL, "transform": transform, "steps": steps, "windmeijer": True}
    own = te.panel_gmm("y ~ x + l(x, 1)", df, mean=lambda x, b: torch.exp(x @ b), **options)
    assert_same(own, te.panel_gmm("y ~ x + l(x, 1)", df, **options))


@pytest.mark.parametrize("shift", [5, -1e4])
def test_shifting_a_regressor_changes_nothing(shift):
    df, design = feedback(1000), DESIGNS["Wooldridge"]
    assert_same(design.fit(df.assign(x=df["x"] + shift)), design.fit(df))


@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_linear_panels_with_gaps(transform, system, collapse):
    df = with_gaps(data.autoregression(400))
    y, x, w = (wide(df, name) for name in "yxw")
    gmm, orthogonal = [(y, 2, 4), (x, 1, 3)], transform == "orthogonal"
    expected = reference.arellano_bond(
        y, np.dstack([lag(y), x, w]), gmm, [w], orthogonal, system, collapse
    )
    options = {"transform": transform, "system": system, "collapse": collapse}
    assert_matches(DESIGNS["difference"].fit(df, windmeijer=False, **options), expected)


def test_with_all_lags_in_a_balanced_panel_the_transformation_does_not_matter():
    df, options = (
        data.autoregression(400),
        {"panel": PANEL, "gmm": {"y": (2, None), "x": (1, None)}},
    )
    fits = [
        te.arellano_bond("y ~ l(y, 1) + x", df, transform=transform, **options)
        for transform in ("difference", "orthogonal")
    ]
    assert_same(*fits)
    assert_close(*(te.spec.serial_correlation(fit, 2).statistic for fit in fits))


@pytest.mark.parametrize(
    ("instrument", "options"),
    [
        ("l(y, 2)", {"gmm": {"y": (2, 2)}, "collapse": True}),
        ("d(l(y, 2))", {"gmm": {}, "iv": ["l(y, 2)", "w"]}),
    ],
)
def test_anderson_hsiao_is_two_stage_least_squares(instrument, options):
    df = with_gaps(data.autoregression(400))
    fit = te.arellano_bond("y ~ l(y, 1) + w", df, panel=PANEL, **options)
    formula = f"d(y) ~ 0 + d(w) | d(l(y, 1)) ~ {instrument}"
    expected = te.feols(formula, df, panel=PANEL, ssc=te.ssc(k_adj=False, G_adj=False))

    assert fit.nobs == expected.nobs
    assert_close(fit.coef(), expected.coef()[::-1])
    assert_close(fit.se(), expected.se()[::-1])
    assert_close(fit.resid(), expected.resid())
