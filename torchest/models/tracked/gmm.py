"""GMM, differentiated through every step and through the weight matrices between them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.derivatives import member_gradient, member_jacobian
from torchest.engine.implicit import Tracked, implicit_root, tracked_inverse
from torchest.engine.linalg import identity, matvec, weigh
from torchest.engine.operators import covariance_of_totals
from torchest.models.gmm.estimator import GMM, GMMEstimate
from torchest.models.gmm.general import FunctionMoments


@dataclass(frozen=True, eq=False)
class Solved:
    """What the solver found. A member that is not `valid` is at its start, and keeps no moment."""

    valid: Tensor
    first_coef: Tensor
    coef: Tensor
    first_whitener: Tensor
    first_kept: Tensor
    kept: Tensor

    @staticmethod
    def parts(estimate: GMMEstimate, start: Tensor) -> tuple[Tensor, ...]:
        valid, first = estimate.converged[..., None], estimate.first_weighting
        assert first is not None
        return (
            estimate.converged,
            estimate.first_coef.where(valid, start),
            estimate.coef.where(valid, start),
            first.whitener.where(valid[..., None], 0),
            first.kept & valid,
            estimate.optimal.kept & valid,
        )


def track_gmm(model: GMM, solved: Solved) -> tuple[Tensor, Callable[[], Tracked]]:
    """The coefficients, and how to get the rest. `model` holds the caller's own tensors."""
    moments, weights, steps = model.moments, model.weights, model.steps
    assert isinstance(moments, FunctionMoments)

    def contributions(theta: Tensor) -> Tensor:
        return weigh(moments.contributions(theta).double(), weights, slice(None))

    def covariance(theta: Tensor) -> Tensor:
        return covariance_of_totals(contributions(theta), model.dependence)

    def optimal(theta: Tensor) -> Tensor:
        return tracked_inverse(covariance(theta), solved.kept)

    def criterion(theta: Tensor, weight: Tensor) -> Tensor:
        total = moments.total(theta, weights)
        return (total * matvec(weight, total)).sum(-1)

    def slope(theta: Tensor, weight: Tensor) -> Tensor:
        return member_gradient(lambda at: criterion(at, weight), theta)

    def later_slope(theta: Tensor) -> Tensor:
        if steps == "cue":
            return member_gradient(lambda at: criterion(at, optimal(at)), theta)
        return slope(theta, optimal(theta) if second_weight is None else second_weight)

    given = moments.first_step_covariance(weights)
    first_weight = solved.first_whitener.mT @ solved.first_whitener
    if given is not None:
        first_weight = tracked_inverse(given, solved.first_kept)
    first, second_weight = solved.first_coef, None
    if steps in (1, 2):
        first = implicit_root(lambda at: slope(at, first_weight), first, solved.valid)
        second_weight = optimal(first) if steps == 2 else None
    coef = first if steps == 1 else implicit_root(later_slope, solved.coef, solved.valid)

    def bread_of(jacobian: Tensor, weight: Tensor) -> Tensor:
        kept = solved.valid[..., None].expand(coef.shape)
        return -tracked_inverse(jacobian.mT @ weight @ jacobian, kept) @ jacobian.mT @ weight

    def expansion() -> Tracked:
        """As `GMM.fit` defines it."""
        at = first if steps == 2 else coef
        (total, jacobian), efficient = moments.totals(coef, weights), optimal(at)
        bread = bread_of(jacobian, first_weight if steps == 1 else efficient)
        if model.windmeijer:
            loadings = matvec(efficient, total)
            drift = -bread @ member_jacobian(lambda t: matvec(covariance(t), loadings), at)[1].mT
            if steps == 2:
                bread = bread + drift @ bread_of(moments.totals(at, weights)[1], first_weight)
            else:
                bread = torch.linalg.inv_ex(identity(at.shape[-1], at) - drift).inverse @ bread
        if steps == 1:
            total = total + matvec(jacobian @ bread_of(jacobian, efficient), total)
        hansen = (total * matvec(efficient, total)).sum(-1)
        return Tracked(bread @ contributions(at), overid={"hansen": hansen})

    return coef, expansion
