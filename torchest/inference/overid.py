"""Tests of overidentifying restrictions."""

from torch import Tensor

from torchest.engine.linalg import matvec
from torchest.engine.model import Estimate, Model
from torchest.errors import InputError, check_choice
from torchest.inference.hypothesis import Test, chi_square_test
from torchest.inference.variance import Scheme
from torchest.models.gmm.criterion import Expansion, Weighting
from torchest.models.linear.equation import Equation
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate

_NAMES = {"hansen": "Hansen's J test", "sargan": "Sargan's test"}
_ALL_NAMES = _NAMES | {"first_step": "Hansen's criterion at the first step, as a test"}


def overid_test(model: Model, estimate: Estimate, scheme: Scheme, kind: str | None) -> Test:
    """By default Hansen's test, except after 2SLS with a classical variance."""
    statistics, df = estimate.overid, 0 if estimate.overid_df is None else int(estimate.overid_df)
    if isinstance(model, LeastSquares) and isinstance(estimate, LinearEstimate):
        kind = kind or ("sargan" if scheme.kind in ("iid", "glm") else "hansen")
        check_choice("kind", kind, _NAMES)
        statistic, df = _after_2sls(model.equation, estimate, scheme, robust=kind == "hansen")
        statistics = {kind: statistic}
    if df <= 0:
        raise InputError(
            "There is nothing to test: the model has no more independent moments than coefficients."
        )
    kind = kind or next(iter(statistics))
    check_choice("kind", kind, statistics)
    name = f"{_ALL_NAMES.get(kind, kind)} of overidentifying restrictions"
    return chi_square_test(name, float(statistics[kind]), df)


def _after_2sls(
    equation: Equation, estimate: LinearEstimate, scheme: Scheme, *, robust: bool
) -> tuple[Tensor, int]:
    """The least distance of the moments from zero, weighted at the 2SLS residuals."""
    assert estimate.pearson is not None
    triangle = estimate.within.triangle
    z = triangle[:, : equation.n_instruments].mT
    total = matvec(z @ triangle, equation.residual_recipe(estimate.coef, len(triangle)))
    covariance = z @ z.mT * estimate.pearson / scheme.nobs
    if robust:
        scores = estimate.scores()
        covariance = scheme.dependence.cross(scores, scores)
    weighting = Weighting.inverse_of(covariance, estimate.instruments_kept)
    if (rank := int(weighting.kept.sum())) < int(estimate.instruments_kept.sum()):
        raise InputError(
            f"The moments' covariance has rank {rank} only, as happens with few clusters or with "
            "dummies for single rows. Absorb such dummies, or use kind='sargan'."
        )
    jacobian = z @ equation.regressors_of(triangle)[:, estimate.identified]
    return Expansion.of(weighting, total, jacobian).least_distance, rank - jacobian.shape[-1]
