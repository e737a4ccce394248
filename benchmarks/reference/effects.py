"""Fixed effects, as dummies and by projection."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg


def indicator(ids):
    """The sparse matrix of dummies, one column for each id in sorted order."""
    codes = np.unique(ids, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def with_dummies(x, effects):
    """`x`, then every dummy of the first effect and all but the first of each other."""
    blocks = [indicator(ids).toarray()[:, min(j, 1) :] for j, ids in enumerate(effects)]
    return np.column_stack([x, *blocks])


def absorb(columns, dummies, weights):
    """Residuals of `columns [n, c]` from a weighted regression on the sparse `dummies`."""
    if not dummies:
        return columns
    w = sparse.diags_array(weights)
    first = dummies[0]
    inverse_mass = sparse.diags_array(1 / (first.T @ weights))

    def center(values):
        return values - first @ (inverse_mass @ (first.T @ (w @ values)))

    columns = center(columns)
    if len(dummies) == 1:
        return columns
    rest = sparse.hstack([dummies[1], *(d[:, 1:] for d in dummies[2:])], format="csr")[:, 1:]
    cells = first.T @ w @ rest
    normal = rest.T @ w @ rest - cells.T @ inverse_mass @ cells
    jacobi = sparse.diags_array(1 / (rest.T @ weights))
    solved = [cg(normal, rhs, rtol=1e-12, M=jacobi)[0] for rhs in (rest.T @ (w @ columns)).T]
    return columns - center(rest @ np.column_stack(solved))
