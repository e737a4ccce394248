"""Coverage of bootstrap intervals, and the size of tests with few unequal clusters."""

import numpy as np
import pandas as pd
import pytest

import torchest as te

pytestmark = pytest.mark.filterwarnings("ignore::torchest.TorchestWarning")


def within_noise(rate, nominal, samples, allowance):
    """Three Monte Carlo standard errors, beyond an allowance for the finite sample."""
    return abs(rate - nominal) <= allowance + 3 * np.sqrt(nominal * (1 - nominal) / samples)


def count_panel(rng, units=150, periods=5):
    unit = np.repeat(np.arange(units), periods)
    effect = rng.normal(0, 0.5, units)[unit]
    x = rng.normal(size=(2, len(unit))) + effect
    index = 0.3 * x[0] - 0.2 * x[1] + effect
    y = rng.poisson(np.exp(0.5 + index) * rng.gamma(2, 0.5, len(unit)))
    w = index + rng.normal(size=len(unit)) * np.sqrt(0.5 + x[0] ** 2)
    return pd.DataFrame({"unit": unit, "x1": x[0], "x2": x[1], "y": y, "w": w})


@pytest.mark.parametrize(("estimator", "outcome"), [(te.feols, "w"), (te.fepois, "y")])
def test_coverage(estimator, outcome):
    samples, rng, truth, covered = 400, np.random.default_rng(0), np.array([0.3, -0.2]), []
    for seed in range(samples):
        fit = estimator(f"{outcome} ~ x1 + x2 | unit", count_panel(rng))
        pairs = fit.bootstrap(399, seed=seed)
        found = {"sandwich": fit.confint()}
        found |= {m: pairs.confint(method=m) for m in ("percentile", "basic", "studentized", "bca")}
        found |= {
            m: fit.bootstrap(399, method=m, seed=seed).confint() for m in ("bayesian", "score")
        }
        row = {
            name: bounds.iloc[0, 0] < truth[0] < bounds.iloc[0, 1] for name, bounds in found.items()
        }
        bands = pairs.bands().to_numpy()
        covered.append(row | {"bands": ((bands[:, 0] < truth) & (truth < bands[:, 1])).all()})
    rates = pd.DataFrame(covered).mean()
    print(f"\n95% coverage, {estimator.__name__}, 150 units, {samples} samples")
    print(rates.round(3).to_string())
    assert within_noise(rates, 0.95, samples, 0.02).all()


def unequal_clusters(rng, clusters):
    """The largest cluster is 20 times the smallest; regressors and errors share cluster shocks."""
    cluster = np.repeat(np.arange(clusters), np.geomspace(10, 200, clusters).astype(int))
    z, u, v = rng.normal(size=(3, clusters))[:, cluster] + rng.normal(size=(3, len(cluster)))
    y = rng.poisson(np.exp(0.3 * u))
    return pd.DataFrame(
        {"cluster": cluster, "z": z, "d": 2 * z + 0.5 * u + 0.5 * v, "w": u, "y": y}
    )


def test_size():
    clusters = 10
    samples, rng, rejected = 1000, np.random.default_rng(0), []
    models = {
        "ols": (te.feols, "w ~ z", "z"),
        "2sls": (te.feols, "w ~ 1 | d ~ z", "d"),
        "poisson": (te.fepois, "y ~ z", "z"),
    }
    for seed in range(samples):
        df, row = unequal_clusters(rng, clusters), {}
        for model, (estimator, formula, name) in models.items():
            fit = estimator(formula, df, vcov={"CRV1": "cluster"})
            row[model, "CRV1"] = fit.pvalue()[name]
            row[model, "CRV3"] = fit.with_vcov({"CRV3": "cluster"}).pvalue()[name]
            row[model, "wild"] = fit.wildboottest(
                name, reps=399, distribution="webb", seed=seed
            ).pvalue
        rejected.append(row)
    rates = (pd.DataFrame(rejected) < 0.05).mean()
    rates = rates.set_axis(pd.MultiIndex.from_tuples(rates.index)).unstack()
    print(f"\nSize at 5%, {clusters} unequal clusters, {samples} samples\n{rates.round(3)}")
    assert within_noise(rates["wild"], 0.05, samples, 0.02).all()
