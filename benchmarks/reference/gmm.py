"""GMM from its formulas. Every moment function maps parameters [p] to contributions [n, m]."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize


@dataclass
class GMMFit:
    coef: np.ndarray
    vcov: np.ndarray
    hansen: float
    weight: np.ndarray
    first: np.ndarray


def robust(psi):
    return psi.T @ psi


def clustered(ids):
    def covariance(psi):
        totals = np.zeros((ids.max() + 1, psi.shape[1]), psi.dtype)
        np.add.at(totals, ids, psi)
        return totals.T @ totals

    return covariance


def bartlett(lag):
    def covariance(psi):
        total = psi.T @ psi
        for j in range(1, lag + 1):
            cross = psi[j:].T @ psi[:-j]
            total = total + (1 - j / (lag + 1)) * (cross + cross.T)
        return total

    return covariance


def derivative(function, theta):
    """By complex steps, which are exact to rounding. The parameters come last."""
    steps = 1e-30j * np.eye(len(theta))
    return np.stack([function(theta + step).imag / 1e-30 for step in steps], -1)


def root(equations, start):
    found = optimize.root(equations, start, method="lm", options={"xtol": 1e-15, "ftol": 1e-15})
    return found.x


def minimize(criterion, start):
    rough = optimize.minimize(criterion, start, jac=lambda t: derivative(criterion, t)).x
    return root(lambda t: derivative(criterion, t), rough)


def criterion(moments, weight):
    def value(theta):
        total = moments(theta).sum(0)
        return total @ (weight(theta) if callable(weight) else weight) @ total

    return value


def gmm(moments, start, first_weight, covariance=robust, steps=2):
    def optimal(theta):
        return np.linalg.inv(covariance(moments(theta)))

    coef = first = minimize(criterion(moments, first_weight), np.asarray(start, float))
    weight = optimal(first)
    if steps != 1:
        coef = minimize(criterion(moments, weight), first)
    if steps == "iterated":
        for _ in range(200):
            weight, earlier = optimal(coef), coef
            coef = minimize(criterion(moments, weight), coef)
            if np.abs(coef - earlier).max() < 1e-13:
                break
    if steps == "cue":
        coef = minimize(criterion(moments, optimal), coef)
        weight = optimal(coef)
    jacobian = derivative(lambda t: moments(t).sum(0), coef)
    used = first_weight if steps == 1 else weight
    bread = np.linalg.solve(jacobian.T @ used @ jacobian, jacobian.T @ used)
    vcov = bread @ np.linalg.inv(weight) @ bread.T
    return GMMFit(coef, vcov, criterion(moments, weight)(coef), weight, first)
