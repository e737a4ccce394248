"""Two-step variances and instrument diagnostics. Columns include any constant."""

import numpy as np
from scipy import linalg


def explained(values, by):
    return by @ np.linalg.lstsq(by, values, rcond=None)[0]


def residual(values, by):
    return values - explained(values, by)


def n_r2(values, by):
    """N times the uncentred R-squared."""
    return len(values) * np.sum(explained(values, by) ** 2) / np.sum(values**2)


def n_less_ssr(products):
    return n_r2(np.ones(len(products)), products)


def stacked_influence(equations, theta):
    """`[n, p]` for the root `theta` of the column sums of `equations(theta)`, by complex steps."""
    steps = 1e-30j * np.eye(len(theta))
    jacobian = 1e30 * np.array([equations(theta + step).imag.sum(0) for step in steps]).T
    return -np.linalg.solve(jacobian, equations(theta).T).T


def robust_wald(y, z):
    """Of all coefficients in the regression of y on z, by White's variance."""
    products = z * residual(y, z)[:, None]
    return z.T @ y @ np.linalg.solve(products.T @ products, z.T @ y)


def kleibergen_paap(d, z):
    """The robust rk Wald statistic for rank k - 1, where `d [n, k]` and z are net of the rest."""
    k = d.shape[1]
    z, d = (values @ np.linalg.inv(linalg.sqrtm(values.T @ values)) for values in (z, d))
    theta = z.T @ d
    scores = np.einsum("nk,nl->nkl", d - z @ theta, z).reshape(len(d), -1)
    u, _, vt = np.linalg.svd(theta)
    u22, v22 = u[k - 1 :, k - 1 :], vt[k - 1 :, k - 1 :]
    a = u[:, k - 1 :] @ np.linalg.inv(u22) @ linalg.sqrtm(u22 @ u22.T)
    b = np.sign(v22) * vt[k - 1 :]
    pick = np.kron(b, a.T)
    smallest = pick @ theta.T.ravel()
    return smallest @ np.linalg.solve(pick @ scores.T @ scores @ pick.T, smallest)
