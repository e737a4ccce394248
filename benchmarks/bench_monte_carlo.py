"""A thousand Poisson samples of 500 rows: one batched call, and a loop over statsmodels."""

import numpy as np
import pytest
import torch

import torchest.functional as F

WORK = "1,000 Poisson fits of 500 rows, with robust errors"


def samples(count=1000, rows=500):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, rows, 3))
    x[..., 0] = 1
    return rng.poisson(np.exp(x @ [0.5, 0.3, -0.2])).astype(float), x


def batched(y, x):
    result = F.poisson(torch.from_numpy(y), torch.from_numpy(x))
    return torch.stack([result.coef, result.vcov().diagonal(0, 1, 2).sqrt()], 1).numpy()


def looped(y, x, model):
    import statsmodels.api as sm

    found = []
    for outcome, regressors in zip(y, x):
        if model == "GLM":
            fit = sm.GLM(outcome, regressors, sm.families.Poisson()).fit(cov_type="HC0")
        else:
            fit = sm.Poisson(outcome, regressors).fit(cov_type="HC0", disp=False)
        found.append([fit.params, fit.bse])
    return np.array(found)


@pytest.mark.parametrize("model", ["GLM", "Poisson"])
def test_monte_carlo(timed, model):
    y, x = samples()
    expected = timed(WORK, f"statsmodels {model}", lambda: looped(y, x, model), rounds=2)
    np.testing.assert_allclose(batched(y, x), expected, rtol=1e-6)


def test_one_call(timed):
    y, x = samples()
    assert np.isfinite(timed(WORK, "torchest", lambda: batched(y, x))).all()
