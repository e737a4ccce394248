"""LM tests after two-stage least squares (Wooldridge 2002, sections 5.2.4 and 5.2.5)."""

from collections.abc import Sequence

import torch

from torchest.engine.linalg import orthonormalize
from torchest.errors import InputError
from torchest.inference.hypothesis import Test, chi_square_test
from torchest.inference.spec.products import purged_products
from torchest.inference.spec.statistic import moment_test
from torchest.inference.variance import Scheme
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate
from torchest_kernels import combine


def exclusion_test(
    name: str,
    model: LeastSquares,
    estimate: LinearEstimate,
    tested: Sequence[int],
    scheme: Scheme,
    *,
    robust: bool,
    reps: int | None = None,
    seed: int | None = None,
) -> Test:
    """Test that the `tested` columns of `model` have zero coefficients.

    The restricted model keeps every instrument, and its residuals are regressed on the fitted
    values of all regressors: N R-squared (5.33), or the `robust` form.
    """
    equation, within = model.equation, estimate.within
    m, others = equation.n_instruments, [at for at in equation.regressors if at not in tested]
    order, p = [*others, *tested], len(others)
    instruments = orthonormalize(within.triangle[:, :m], within.noise[:m])
    explained = instruments.q.mT @ within.triangle
    fitted = orthonormalize(explained[:, order], within.noise[order])
    scores = fitted.q.mT @ explained[:, -1]
    recipe = torch.zeros_like(within.noise)
    recipe[-1], recipe[others] = 1, -fitted.inverse[:p, :p] @ scores[:p]
    df = int(fitted.kept[p:].sum())
    if not df:
        raise InputError(f"{name} has nothing to test: the other regressors span those tested.")
    if not robust:
        size = scheme.nobs - Scheme("iid", 0, effects=scheme.effects).count_parameters(0)
        r2 = scores[p:].square().sum() / (within.triangle @ recipe).square().sum()
        return chi_square_test(name, size * float(r2), df)
    directions = (instruments.inverse @ fitted.q[:, p:][:, fitted.kept[p:]]).mT
    purged = directions.to(within.columns.dtype) @ within.columns[:m]
    products = purged_products(combine(recipe, within.columns), purged, purged[:0], model.weights)
    return moment_test(name, products, scheme.dependence, reps=reps, seed=seed)
