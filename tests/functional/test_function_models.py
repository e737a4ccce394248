"""F.gmm and F.m_estimate."""

import pytest
import torch

import torchest as te
import torchest.functional as F
from tests.support import assert_close, panel
from torchest.models import row_function

DF = panel().assign(row=lambda df: range(len(df)), one=1.0)
Y, X, Z, UNIT, WEIGHT = (
    torch.tensor(DF[names].to_numpy())
    for names in ("count", ["one", "x1"], ["one", "x1", "z1", "z2"], "unit", "weight")
)
START = X.new_zeros(2)


def residual(b):
    return Y - (X @ b).exp()


def poisson_loss(b):
    return (X @ b).exp() - Y * (X @ b)


@pytest.mark.parametrize(
    ("options", "vcov"),
    [({}, "hetero"), ({"cluster": UNIT}, {"CRV1": "unit"}), ({"lag": 3}, {"NW": 3})],
)
def test_gmm_equals_the_frame_interface(options, vcov):
    fit = te.gmm(
        lambda b, data: data["count"] - (b[0] + b[1] * data["x1"]).exp(),
        DF,
        start={"a": 0, "b": 0},
        instruments="x1 + z1 + z2",
        vcov=vcov,
        weights="weight",
        panel=(None, "row"),
    )
    with torch.device("meta"):
        result = F.gmm(residual, START, instruments=Z, weights=WEIGHT, **options)
        vcov, overid = result.vcov(), result.overid()
    assert_close(result.coef, fit.coef())
    assert_close(vcov, fit.vcov())
    assert_close(overid, [fit.overid().statistic, 2, fit.overid().pvalue])


@pytest.mark.parametrize("start", [0.0, 10.0, -10.0])
def test_m_estimate_equals_poisson(start, monkeypatch):
    monkeypatch.setattr(row_function, "WORKING_VALUES", 1)
    with torch.device("meta"):
        result = F.m_estimate(poisson_loss, START + start, weights=WEIGHT)
    expected = F.poisson(Y, X, weights=WEIGHT)
    assert_close(result.coef, expected.coef, rtol=1e-12)
    for options in ({}, {"cluster": UNIT}, {"kind": "iid"}):
        assert_close(result.vcov(**options), expected.vcov(**options))


def test_m_estimate_leaves_a_region_of_negative_curvature():
    def cauchy(b):
        return (Y - b[0]).square().log1p()

    assert_close(
        F.m_estimate(cauchy, START[:1] - 50).coef, F.m_estimate(cauchy, START[:1] + 2).coef
    )


@pytest.mark.parametrize("estimator", ["gmm", "m_estimate"])
def test_a_function_that_broadcasts_fits_a_batch(estimator):
    def fit(y, start, weights):
        def index(b):
            return (X @ b[..., None]).squeeze(-1)

        if estimator == "gmm":
            return F.gmm(lambda b: y - index(b).exp(), start, instruments=Z, weights=weights)
        return F.m_estimate(lambda b: index(b).exp() - y * index(b), start, weights=weights)

    y, weights = torch.stack([Y, Y.roll(1), 2 * Y]), torch.stack([WEIGHT, WEIGHT.flip(0)])
    batch = fit(y.requires_grad_(), START.expand(3, -1), weights[:, None])
    single = fit(y[1], START, weights[1])
    assert batch.converged.shape == (2, 3)
    assert_close(batch.vcov()[1, 1].detach(), single.vcov().detach())
    slopes = [torch.autograd.grad(coef.sum(), y)[0] for coef in (batch.coef[1, 1], single.coef)]
    assert_close(*slopes)


def test_losses_with_no_unique_minimum_are_refused():
    dummy = torch.stack([X[:, 0], (Y == 0).double()], -1)
    for loss in (
        lambda b: (dummy @ b).exp() - Y * (dummy @ b),
        lambda b: (Y - b.sum()).square(),
        lambda b: (Y - X @ b).abs(),
        lambda b: (Y - b[0]).square() - X[:, 0] * b[1] ** 2,
    ):
        with pytest.raises(te.ConvergenceError, match="No unique minimum"):
            F.m_estimate(loss, START)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.gmm(residual, START), "2 parameters need as many moments"),
        (lambda: F.gmm(residual, [0, 0]), "start must be a real tensor"),
        (lambda: F.gmm(residual, START, instruments=Z[1:]), "instruments must have shape"),
        (lambda: F.gmm(residual, START, instruments=Z / 0), "instruments has NaN"),
        (lambda: F.gmm(residual, START, instruments=Z, first_weight=Z[:4]), "positive definite"),
        (lambda: F.gmm(residual, START, instruments=Z, cluster=UNIT, lag=1), "excludes cluster"),
        (lambda: F.gmm(residual, START + 1e3, instruments=Z), "undefined at the starting"),
        (lambda: F.gmm(lambda b: Z.T @ residual(b), START), "do not sum"),
        (lambda: F.m_estimate(lambda b: poisson_loss(b).sum(), START), "Do not sum"),
        (lambda: F.m_estimate(lambda b: X * b, START), "one value for each row"),
        (lambda: F.m_estimate(lambda b: (Y - (X @ b).T) ** 2, X[:2]), "mixes the members"),
        (lambda: F.m_estimate(poisson_loss, START).overid(), "needs a fit by F.gmm"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(te.InputError, match=message):
        call()


def test_a_batch_of_linear_moments_has_no_curvature():
    def fit(weights):
        return F.gmm(lambda b: Y - X @ b, START, instruments=Z, weights=weights, steps="iterated")

    assert_close(fit(torch.stack([WEIGHT.flip(0), WEIGHT, WEIGHT**2])).coef[1], fit(WEIGHT).coef)
