"""Each kind of QMLE, fitted both by torchest and by the NumPy reference."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import torchest as te
from benchmarks.reference import qmle as reference
from tests.support import panel


def with_shares():
    frame, rng = panel(units=90), np.random.RandomState(1)
    odds = np.exp(np.outer(frame["x1"], [0, 0.5, -0.4]) + np.outer(frame["x2"], [0, 0.2, 0.3]))
    shares = rng.gamma(3 * odds)
    frame[["s1", "s2", "s3"]] = shares / shares.sum(1, keepdims=True)
    return frame


DATA = with_shares()
X = np.column_stack([np.ones(len(DATA)), DATA[["x1", "x2"]]])


def floored(x, theta):
    return theta[3] + (x @ theta[:3]).exp()


def common_slope(x, theta):
    return (theta[:2] + x[:, 1:2] * theta[2] + x[:, 2:] * theta[3:]).exp()


def exponential(theta):
    return np.exp(X @ theta.reshape(-1, 3).T)


def softmax(theta):
    """The shares after the first, whose variance is regular."""
    odds = exponential(theta)
    return odds / (1 + odds.sum(1, keepdims=True))


def constant(m):
    return np.tile(np.eye(m.shape[1]), (len(m), 1, 1))


def power(exponent):
    return lambda m: m[..., None] ** exponent


def binomial(m):
    return m[..., None] * (np.eye(m.shape[1]) - m[:, None])


def negative_binomial(y, mean, start):
    m = mean(reference.fit(y, mean, power(1), start)[0])
    eta = np.sum(((y - m) ** 2 - m) * m**2) / np.sum(m**4)
    return lambda m: (m + eta * m**2)[..., None]


def weighted(y, mean, start):
    first = mean(reference.fit(y, mean, constant, start)[0])
    return lambda m: first[..., None] ** 1.5


def joint(y, mean, start):
    u = y - mean(reference.fit(y, mean, constant, start)[0])
    return lambda m: constant(m) @ (u.T @ u / len(u))


# Outcomes, options, the reference's mean and variance, and the number of parameters.
MODELS = {
    "nls": ("count", {"mean": "exponential"}, exponential, constant, 3),
    "wnls": (
        "count",
        {"mean": "exponential", "variance": lambda m: m**1.5},
        exponential,
        weighted,
        3,
    ),
    "poisson": ("count", {"family": "poisson"}, exponential, power(1), 3),
    "gamma": ("positive", {"family": "gamma"}, exponential, power(2), 3),
    "bernoulli": ("share", {"family": "binomial"}, softmax, binomial, 3),
    "negbin": ("count", {"family": "negative_binomial"}, exponential, negative_binomial, 3),
    "floor": (
        "count",
        {"family": "poisson", "mean": floored, "start": {"floor": 0}},
        lambda theta: theta[3] + exponential(theta[:3]),
        power(1),
        4,
    ),
    "sur": ("count + positive", {"mean": "exponential"}, exponential, joint, 6),
    "sur-common": (
        "count + positive",
        {"mean": common_slope, "parameters": ["a1", "a2", "b", "c1", "c2"]},
        lambda theta: exponential(theta[[0, 2, 3, 1, 2, 4]]),
        joint,
        5,
    ),
    "multinomial": ("s1 + s2 + s3", {"family": "multinomial"}, softmax, binomial, 6),
}


@dataclass
class Solved:
    fit: te.Fit
    theta: np.ndarray
    vcov: np.ndarray
    m: np.ndarray
    u: np.ndarray
    gradient: np.ndarray
    variance: np.ndarray


def fit_model(name, data=DATA, **options):
    outcomes, own, *_ = MODELS[name]
    return te.qmle(f"{outcomes} ~ x1 + x2", data, **own, **options)


@cache
def solved(name):
    outcomes, _, mean, variance, p = MODELS[name]
    y, start = DATA[outcomes.split(" + ")[-2:]].to_numpy(), np.zeros(p)
    if variance in (negative_binomial, weighted, joint):
        variance = variance(y, mean, start)
    theta, vcov = reference.fit(y, mean, variance, start)
    m, fit = mean(theta), fit_model(name, panel=("unit", "year"), vcov="hetero")
    return Solved(fit, theta, vcov, m, y - m, reference.jacobian(mean, theta), variance(m))
