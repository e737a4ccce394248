"""A Monte Carlo study of GMM. The tests run a slice of it, and `make validate` the whole."""

import numpy as np
import pandas as pd
import torch
from scipy import signal

import torchest as te
import torchest.functional as F

SLOPE = 0.5


def draw(design, samples, n, seed, instruments=4):
    """y, an endogenous x and instruments z, each with a constant; and the errors' dependence."""
    rng = np.random.default_rng(seed)
    noise, options = rng.normal(size=(instruments + 2, samples, n)), {}
    if design == "clustered":
        common = rng.normal(size=(instruments + 2, samples, n // 4)).repeat(4, -1)
        noise, options = (noise + common) / 2**0.5, {"cluster": torch.arange(n) // 4}
    if design == "serial":
        noise, options = signal.lfilter([0.84**0.5], [1, -0.4], noise), {"lag": 6}
    shock, other, *z = noise
    x = 0.8 * sum(z) / instruments**0.5 + 0.4 * shock + 0.4 * other
    y = 1 + SLOPE * x + shock * np.sqrt(0.5 + 0.5 * z[0] ** 2)
    if design == "exponential":
        y = rng.poisson(np.exp(1 + SLOPE * x + 0.4 * shock - 0.08))
    one = np.ones_like(x)
    return (*map(torch.tensor, (y * one, np.stack([one, x], -1), np.stack([one, *z], -1))), options)


def study(design, samples, n, seed=0, instruments=4, **method):
    """Bias, coverage of the 95% interval, and the size of Hansen's test at 5%."""
    y, x, z, options = draw(design, samples, n, seed, instruments)

    def residual(b):
        index = (x @ b[..., None]).squeeze(-1)
        return y * (-index).exp() - 1 if design == "exponential" else y - index

    fits = F.gmm(residual, y.new_zeros(samples, 2), instruments=z, **options, **method)
    errors, se = fits.coef[:, 1] - SLOPE, fits.vcov()[:, 1, 1].sqrt()
    return {
        "failed": int((~fits.converged).sum()),
        "bias": errors.nanmean().item(),
        "sd": errors[fits.converged].std().item(),
        "coverage": (errors.abs() < 1.96 * se).double().mean().item(),
        "J size": (fits.overid().pvalue < 0.05).double().mean().item(),
    }


def rejection_rates(samples, n, invalid=0.0, seed=0):
    """Of the two criterion tests at 5%. `invalid` puts the last instrument in the outcome."""
    y, x, z, _ = draw("robust", samples, n, seed)
    rejected = []
    for j in range(samples):
        df = pd.DataFrame(z[j, :, 1:].numpy(), columns=["z1", "z2", "z3", "z4"])
        df = df.assign(y=y[j].numpy() + invalid * df["z4"], x=x[j, :, 1].numpy())
        fit = te.gmm("y ~ 1 | x ~ z1 + z2 + z3 + z4", df)
        tests = te.spec.difference_in_j(fit, "z4"), te.spec.distance(fit, "Intercept / x = 2")
        rejected.append([test.pvalue < 0.05 for test in tests])
    return dict(zip(("difference_in_j", "distance"), np.mean(rejected, 0).tolist()))


def is_near(rate, nominal, samples):
    """Three Monte Carlo standard errors, beyond two points for the finite sample."""
    return abs(rate - nominal) <= 0.02 + 3 * np.sqrt(nominal * (1 - nominal) / samples)


def assert_nominal(found, samples):
    assert found["failed"] == 0
    assert abs(found["bias"]) < found["sd"] * (0.15 + 3 / samples**0.5)
    assert is_near(found["coverage"], 0.95, samples)
    assert is_near(found["J size"], 0.05, samples)
