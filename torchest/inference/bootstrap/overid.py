"""Overidentification statistics from draws in which the null holds (Hall and Horowitz)."""

from dataclasses import replace

import torch
from torch import Tensor

from torchest.engine.dependence import Dependence
from torchest.engine.model import Estimate, Model
from torchest.errors import InputError
from torchest.inference.bootstrap.run import chunks
from torchest.inference.bootstrap.samplers import Reweighting
from torchest.models.gmm.estimator import GMM
from torchest.models.gmm.linear import LinearMoments
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate


def recentred_statistics(
    sampler: Reweighting, dependence: Dependence, reps: int, *, progress: bool
) -> Tensor:
    """Hansen's statistic `[reps]` with the moments recentred; NaN for a draw that failed."""
    model, estimate = _as_gmm(sampler, dependence)
    sampler = replace(sampler, model=model, estimate=estimate)
    recentred, statistics = model.recentred(estimate), []
    for numbers in chunks(0, reps, sampler.full_fit_chunk_size, progress=progress):
        refitted, _ = sampler.refit(recentred, numbers)
        usable = refitted.converged & (refitted.overid_df == estimate.overid_df)
        statistics.append(next(iter(refitted.overid.values())).where(usable, torch.nan))
    return torch.cat(statistics).cpu()


def _as_gmm(sampler: Reweighting, dependence: Dependence) -> tuple[Model, Estimate]:
    """2SLS is the first step of the GMM estimator whose statistic it reports."""
    model, estimate = sampler.model, sampler.estimate
    if not isinstance(model, LeastSquares) or not isinstance(estimate, LinearEstimate):
        return model, estimate
    if not all(factor.is_nested_in(sampler.plan.clusters) for factor in model.effects.factors):
        raise InputError(
            "A bootstrap overidentification test needs each absorbed effect to be nested in the "
            "clusters. Enter the others as regressors, with C()."
        )
    columns = estimate.within.columns
    x = columns[model.equation.regressors][estimate.identified]
    moments = LinearMoments(columns[-1], x, estimate.score_columns[estimate.instruments_kept])
    start = estimate.coef[estimate.identified]
    gmm = GMM(moments, start, 2, dependence, dtype=columns.dtype, weights=model.weights)
    return gmm, gmm.fit()
