"""A small problem for each estimator, as a function of every tensor that it depends on."""

from functools import partial

import numpy as np
import torch

import torchest.functional as F

N = 30
_RANDOM = np.random.RandomState(0)
UNIT = torch.tensor(_RANDOM.permutation(N) % 5)
YEAR = torch.tensor(_RANDOM.permutation(N) % 3)
CLUSTER = torch.tensor(_RANDOM.permutation(N) % 10)


def draw(seed=0):
    """y (a share, so that every family takes it), x, z, weights and offset."""
    rng = np.random.RandomState(seed)
    z = rng.normal(size=(N, 3))
    x = z[:, :2] + 0.3 * z[:, 2:] + 0.3 * rng.normal(size=(N, 2))
    y = 1 / (1 + np.exp(-x @ [0.4, -0.3] - 0.4 * rng.normal(size=N)))
    return tuple(map(torch.tensor, (y, x, z, rng.uniform(0.5, 2, N), rng.normal(0, 0.1, N))))


def index_model(estimator, y, x, z, weights, offset, effects=(UNIT, YEAR), **options):
    matrices = (x, z) if estimator is F.iv else (x,)
    return estimator(y, *matrices, effects=effects, weights=weights, offset=offset, **options)


def gmm(y, x, z, weights, offset, **options):
    def residual(b):
        return y - torch.sigmoid(x @ b + offset)

    return F.gmm(residual, y.new_zeros(2), instruments=z, weights=weights, **options)


def gmm_without_instruments(y, x, z, weights, offset):
    first = z.mT @ z + weights[:3].diag()
    return F.gmm(
        lambda b: z * (y - 0.5 - x @ b - offset)[:, None], y.new_zeros(2), first_weight=first, lag=2
    )


def m_estimate(y, x, z, weights, offset):
    return F.m_estimate(
        lambda b: (y - torch.sigmoid(x @ b + offset)).cosh().log(), y.new_zeros(2), weights=weights
    )


PROBLEMS = {
    "ols": partial(index_model, F.ols),
    "ols-pooled": partial(index_model, F.ols, effects=None),
    "iv": partial(index_model, F.iv),
    "poisson": partial(index_model, F.poisson),
    "poisson-one-way": partial(index_model, F.poisson, effects=UNIT),
    "logit-pooled": partial(index_model, F.glm, family="logit", effects=None),
    "probit": partial(index_model, F.glm, family="probit"),
    "gamma": partial(index_model, F.glm, family="gamma", hessian="observed"),
    "gaussian-log": partial(index_model, F.glm, link="log"),
    "negative-binomial": partial(index_model, F.glm, family="negative_binomial", dispersion=0.5),
    "gmm-one-step": partial(gmm, steps=1),
    "gmm-two-step": partial(gmm, cluster=CLUSTER, windmeijer=True),
    "gmm-iterated": partial(gmm, steps="iterated", windmeijer=True),
    "gmm-cue": partial(gmm, steps="cue"),
    "gmm-moments": gmm_without_instruments,
    "m-estimate": m_estimate,
}
ONE_OF_EACH = ["iv", "poisson", "gmm-two-step", "m-estimate"]


def everything(name, *inputs):
    """All that a result reports, as one vector."""
    result = PROBLEMS[name](*inputs)
    parts = [result.coef, 30 * result.vcov(), 30 * result.vcov(cluster=CLUSTER)]
    parts += [result.influence()[::10], result.influence(cluster=UNIT)[0]]
    if name.startswith("gmm"):
        parts += [result.overid().statistic, result.overid().pvalue]
    else:
        parts += [result.vcov(kind="iid"), 30 * result.vcov(lag=2)]
    return torch.cat([part.flatten() for part in parts])
