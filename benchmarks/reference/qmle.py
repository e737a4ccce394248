"""QMLE by scoring, and the auxiliary regressions of Wooldridge (1991), one row at a time.

Arrays have rows first: outcomes `[n, K]`, gradients `[n, K, p]`, variances `[n, K, K]`.
"""

import numpy as np


def jacobian(function, theta):
    """Exact derivatives, by a complex step."""
    steps = 1e-30j * np.eye(len(theta))
    return np.stack([function(theta + step).imag * 1e30 for step in steps], -1)


def fit(y, mean, variance, theta):
    """The root of sum grad(m)' V^-1 (y - m), and its sandwich variance."""
    for _ in range(2000):
        m, gradient = mean(theta), jacobian(mean, theta)
        weighted = np.linalg.solve(variance(m), gradient)
        scores = np.einsum("nk,nkp->np", y - m, weighted)
        bread = np.linalg.pinv(np.einsum("nkp,nkq->pq", gradient, weighted))
        step = bread @ scores.sum(0)
        theta = theta + step / max(1, 2 * np.abs(step).max())
        if np.abs(step).max() < 1e-13:
            return theta, bread @ scores.T @ scores @ bread
    raise RuntimeError("Scoring did not converge.")


def residuals(left, right):
    """Of `left [n, K, q]` on `right [n, K, p]`, with the equations stacked."""
    a, b = (side.reshape(-1, side.shape[-1]) for side in (left, right))
    return (a - b @ np.linalg.lstsq(b, a, rcond=1e-11)[0]).reshape(left.shape)


def ones_on(products, clusters=None):
    """N R^2 from the regression of 1 on the products, and their rank."""
    if clusters is not None:
        products = np.stack([products[clusters == g].sum(0) for g in np.unique(clusters)])
    coef, _, rank, _ = np.linalg.lstsq(products, np.ones(len(products)), rcond=1e-10)
    return (products @ coef).sum(), rank


def mean_test(u, gradient, indicators, variance, form="robust", clusters=None):
    """(3.26), (3.27) or (3.28): the statistic and its degrees of freedom."""
    values, vectors = np.linalg.eigh(variance)
    root = vectors / np.sqrt(values)[:, None] @ vectors.transpose(0, 2, 1)
    u, gradient, indicators = root @ u[..., None], root @ gradient, root @ indicators
    statistic, df = ones_on((u * residuals(indicators, gradient)).sum(1), clusters)
    both = np.concatenate([gradient, indicators], -1)
    if form == "opg":
        statistic, _ = ones_on((u * both).sum(1), clusters)
    if form == "classical":
        statistic = u.size * (1 - (residuals(u, both) ** 2).sum() / (u**2).sum())
    return statistic, df


def variance_test(u, variance, variance_gradient, indicators, clusters=None):
    """Theorem 5.1. The gradient is `[n, K * K, p]` and the indicators `[n, K * K, q]`."""
    excess = (u[:, :, None] * u[:, None] - variance).reshape(len(u), -1, 1)
    return ones_on((excess * residuals(indicators, variance_gradient)).sum(1), clusters)


def information_indicators(gradient, variance):
    weighted = np.linalg.solve(variance, gradient)
    products = np.stack([np.kron(row, row) for row in weighted])
    p = gradient.shape[-1]
    return products + products[..., np.arange(p * p).reshape(p, p).T.ravel()]


def count_variance_test(u, m, gradient, h, scaled):
    """Steps 1 to 3 of Wooldridge (2002), section 19.2.5, for `u [n]` and `gradient [n, p]`."""
    n, r = len(u), h / m[:, None]
    sigma2 = np.mean(u**2 / m) if scaled else 1.0
    r = r - r.mean(0) if scaled else r
    a = gradient.T @ (gradient / m[:, None]) / n
    j = sigma2 * gradient.T @ (r / m[:, None]) / n
    scores = gradient * (u / m)[:, None]
    return ones_on((u**2 / m - sigma2)[:, None] * r - scores @ np.linalg.solve(a, j))
