"""The strength of excluded instruments."""

from torchest.engine.linalg import identity
from torchest.engine.model import Estimate, Model
from torchest.errors import InputError
from torchest.inference.hypothesis import Test, wald_test
from torchest.inference.variance import Scheme, variance
from torchest.models.linear.equation import Equation
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate
from torchest.models.linear.liml import LIML


def two_stage_of(
    model: Model, estimate: Estimate, purpose: str
) -> tuple[LeastSquares, LinearEstimate]:
    """The equation behind a fit by 2SLS or LIML."""
    model = model.two_stage if isinstance(model, LIML) else model
    if not isinstance(model, LeastSquares) or not model.equation.n_endogenous:
        raise InputError(f"{purpose} belongs to feols or liml with `| endogenous ~ instruments`.")
    assert isinstance(estimate, LinearEstimate)
    return model, estimate


def first_stage_tests(model: Model, estimate: Estimate, scheme: Scheme) -> dict[int, Test]:
    """F tests, by the position of each endogenous regressor among the coefficients."""
    model, estimate = two_stage_of(model, estimate, "A first stage")
    equation, tests = model.equation, {}
    for j, stage in enumerate(model.first_stages(estimate)):
        if not estimate.identified[equation.n_exogenous + j]:
            continue
        stage_model = model
        if scheme.kind == "CRV3":  # The jackknife refits, and so needs the stage as a model.
            columns = model.columns[[*range(equation.n_instruments), equation.endogenous[j]]]
            regression = Equation(equation.n_instruments)
            stage_model = LeastSquares(columns, model.effects, regression, weights=model.weights)
            stage = stage_model.fit()
        excluded = stage.identified.clone()
        excluded[: equation.n_exogenous] = False
        selector = identity(len(excluded), stage.coef)[excluded]
        spread = variance(stage_model, stage, scheme)
        tests[equation.n_exogenous + j] = wald_test(
            "First-stage F", stage.coef[excluded], selector, spread.matrix, spread.df
        )
    return tests
