"""Linear systems in the textbook's stacked form: `y [n, G]`, `x [n, G, p]`, `z [n, G, m]`."""

import numpy as np
from scipy import linalg


def stack(blocks):
    """Each equation's `[n, k]` columns, block diagonal within an observation."""
    ends = np.cumsum([block.shape[1] for block in blocks])
    stacked = np.zeros((len(blocks[0]), len(blocks), ends[-1]))
    for g, (block, end) in enumerate(zip(blocks, ends)):
        stacked[:, g, end - block.shape[1] : end] = block
    return stacked


def cross(left, right, middle=None):
    right = right if middle is None else np.einsum("gh,nhk->ngk", middle, right)
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def gmm(y, x, z, weight):
    """Coefficients, residuals, each observation's influence, and the criterion."""
    zx = cross(z, x)
    solver = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight)
    coef = solver @ cross(z, y[..., None])[:, 0]
    u = y - x @ coef
    moments = np.einsum("ngm,ng->nm", z, u)
    return coef, u, moments @ solver.T, moments.sum(0) @ weight @ moments.sum(0)


def two_stage(y, x, z):
    return gmm(y, x, z, np.linalg.inv(cross(z, z)))


def three_stage(y, x, z):
    u = two_stage(y, x, z)[1]
    return gmm(y, x, z, np.linalg.inv(cross(z, z, u.T @ u / len(u))))


def gls(y, x, sigma):
    """Its criterion is the weighted sum of squared residuals."""
    inverse = np.linalg.inv(sigma)
    coef, u, influence, _ = two_stage(y, x, np.einsum("gh,nhk->ngk", inverse, x))
    return coef, u, influence, np.sum(u @ inverse * u)


def restricted(y, x, matrix, values):
    """The data of the model under `matrix @ coef = values`, and the way back to `coef`."""
    offset, basis = np.linalg.pinv(matrix) @ values, linalg.null_space(matrix)
    return y - x @ offset, x @ basis, offset, basis
