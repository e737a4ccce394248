"""Bell and McCaffrey's cluster variance, from cross-products by cluster."""

import torch
from torch import Tensor

from torchest.engine.cluster_grams import cluster_grams, dummies_needed
from torchest.engine.groups import Groups
from torchest.engine.linalg import diagonal, matvec, reciprocal, whitening_rows
from torchest.engine.model import Estimate, Model
from torchest.errors import InputError
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate

_EXACT_FIT = 1e-9


def bias_reduced(model: Model, estimate: Estimate, clusters: Groups) -> Tensor:
    """Multiplies each cluster's residuals by (I - H) ** -0.5, for its block of the hat matrix.

    With orthonormal regressors Q, that moves to the small matrix (I - Q'Q) ** -0.5 on the scores.
    """
    plain = type(model) is LeastSquares and not model.equation.n_endogenous
    if not plain or not isinstance(model, LeastSquares) or not isinstance(estimate, LinearEstimate):
        raise InputError(
            "CRV2 is for feols on a data frame, without instruments. Use CRV1 or CRV3."
        )
    x = estimate.whitener.mT @ estimate.score_columns.double()
    columns = torch.cat([x, estimate.residual[None]])
    dummies = dummies_needed(columns, model.effects, clusters)
    if dummies is None:
        raise InputError("CRV2 needs large effects to be nested in the clusters. Use CRV1 or CRV3.")
    weights = None if model.weights is None else model.weights.double()
    grams = cluster_grams(columns, weights, model.effects, clusters, dummies).movedim(-1, 0)
    total = grams[:, :-1, :-1].sum(0)
    scale = reciprocal(diagonal(total)).sqrt()
    whitener = whitening_rows(total * scale * scale[:, None]) * scale
    hat, vectors = torch.linalg.eigh(whitener @ grams[:, :-1, :-1] @ whitener.T)
    inflation = torch.where(hat < 1 - _EXACT_FIT, reciprocal(1 - hat).sqrt(), 0)
    scores = matvec(vectors, inflation * matvec(vectors.mT, grams[:, :-1, -1] @ whitener.T))
    influence = (scores @ whitener)[:, dummies:] @ estimate.whitener.mT
    return influence.T @ influence
