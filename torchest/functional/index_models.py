"""Least squares and generalised linear models on tensors."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchest.engine.effects import Effects
from torchest.engine.index import IndexModel
from torchest.errors import InputError
from torchest.functional.inputs import (
    IdTensors,
    check_batch,
    check_rows,
    check_weights,
    to_groups,
    working_dtype,
)
from torchest.functional.result import Result
from torchest.models.glm.families import find_family
from torchest.models.glm.glm import GLM
from torchest.models.linear.equation import Equation
from torchest.models.linear.least_squares import LeastSquares
from torchest_kernels import gather


def ols(
    y: Tensor,
    x: Tensor,
    *,
    effects: IdTensors = None,
    weights: Tensor | None = None,
    offset: Tensor | None = None,
) -> Result:
    """Least squares of `y [..., n]` on `x [..., n, k]` and `effects`, integer ids `[n]`.

    >>> F.ols(y, x, effects=[firm, year]).vcov(cluster=firm)
    """
    equation = Equation(check_rows("x", x, None, None, -2).shape[-1])
    return _fit(partial(LeastSquares, equation=equation), y, {"x": x}, effects, weights, offset)


def iv(
    y: Tensor,
    x: Tensor,
    z: Tensor,
    *,
    effects: IdTensors = None,
    weights: Tensor | None = None,
    offset: Tensor | None = None,
) -> Result:
    """Two-stage least squares. `z [..., n, m]` holds all instruments, exogenous regressors too.

    >>> F.iv(y, x, z, effects=firm).coef
    """
    n, k = check_rows("x", x, None, None, -2).shape[-2:]
    m = check_rows("z", z, n, x.device, -2).shape[-1]
    if m < k:
        raise InputError(f"The model is not identified: x has {k} columns and z only {m}.")
    build = partial(LeastSquares, equation=Equation(0, m, k))
    return _fit(build, y, {"z": z, "x": x}, effects, weights, offset)


def poisson(
    y: Tensor,
    x: Tensor,
    *,
    effects: IdTensors = None,
    weights: Tensor | None = None,
    offset: Tensor | None = None,
) -> Result:
    """Poisson QMLE: E[y | x, effects] = exp(x'b + effects + offset). Shapes are those of `ols`.

    >>> F.poisson(y, x, effects=firm).coef
    """
    return glm(y, x, family="poisson", effects=effects, weights=weights, offset=offset)


def glm(
    y: Tensor,
    x: Tensor,
    *,
    family: str = "gaussian",
    link: str | None = None,
    dispersion: float | None = None,
    hessian: str = "expected",
    effects: IdTensors = None,
    weights: Tensor | None = None,
    offset: Tensor | None = None,
) -> Result:
    """A generalised linear model, with the families of `torchest.feglm` and the shapes of `ols`.

    >>> F.glm(y, x, family="gamma", effects=firm).coef
    """
    chosen = find_family(family, link, dispersion)
    n = check_rows("x", x, None, None, -2).shape[-2]
    if not bool(chosen.admits(check_rows("y", y, n, x.device, -1)).all()):
        raise InputError(f"y must be {chosen.requirement} for family={family!r}.")
    return _fit(partial(GLM, family=chosen, hessian=hessian), y, {"x": x}, effects, weights, offset)


def _fit(
    build: Callable[..., IndexModel],
    y: Tensor,
    matrices: dict[str, Tensor],
    ids: IdTensors,
    weights: Tensor | None,
    offset: Tensor | None,
) -> Result:
    x = matrices["x"]
    n, device, dtype = x.shape[-2], x.device, working_dtype(x)
    vectors = {"y": check_rows("y", y, n, device, -1)}
    shapes = {name: matrix.shape[:-2] for name, matrix in matrices.items()} | {"y": y.shape[:-1]}
    batch = check_batch(shapes)
    if weights is not None:
        vectors["weights"] = check_weights(weights, n, device)
    if offset is not None:
        vectors["offset"] = check_rows("offset", offset, n, device, -1)
    check_batch(shapes | {name: vector.shape[:-1] for name, vector in vectors.items()})
    factors = to_groups("effects", ids, n, device)
    effects, order = Effects.arrange(factors) if factors else (Effects.none(n, device), None)

    def arranged(values: Tensor) -> Tensor:
        values = values.detach().to(dtype)
        return values.clone() if order is None else gather(values, order)

    parts = [*(matrix.mT for matrix in matrices.values()), vectors.pop("y")[..., None, :]]
    columns = torch.cat([part.detach().to(dtype).expand(*batch, -1, -1) for part in parts], -2)
    columns = columns.contiguous() if order is None else gather(columns, order)
    model = build(columns, effects, **{name: arranged(v) for name, v in vectors.items()})
    return Result.checked(model, model.fit(), order, dtype)
