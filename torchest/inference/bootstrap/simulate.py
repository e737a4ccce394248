"""Outcomes from a family's distribution, by inverting uniforms so that a seed fixes them."""

import torch
from scipy import special
from torch import Tensor
from torch.special import gammaincc, ndtri, xlogy

from torchest.errors import InputError
from torchest.models.glm.families import Family, Gamma, Gaussian, NegativeBinomial, Poisson

_MAX_SEARCH = 50


def simulate(
    family: Family, y: Tensor, mean: Tensor, dispersion: Tensor, uniforms: Tensor
) -> Tensor:
    """`[draws, n]` from `uniforms [draws, 2, n]`. Families without a `dispersion [n]` ignore it."""
    first, second = uniforms.unbind(1)
    if isinstance(family, Gaussian):
        return mean + dispersion.sqrt() * ndtri(first)
    if isinstance(family, Gamma):
        return (mean * _unit_gamma(dispersion, first)).clamp_min(torch.finfo(y.dtype).tiny)
    if not torch.equal(y, y.round()):
        raise InputError(
            f"The {family.title} describes only the mean of an outcome that is not a whole number, "
            "so there is no distribution to draw from. Use method='pairs'."
        )
    if isinstance(family, NegativeBinomial):
        mixed = mean * _unit_gamma(mean.new_full((), family.dispersion), second)
        return poisson_quantile(mixed, first)
    return poisson_quantile(mean, first) if isinstance(family, Poisson) else (first < mean).double()


def poisson_quantile(mean: Tensor, uniform: Tensor) -> Tensor:
    """A Cornish-Fisher guess, then single steps to the exact quantile."""
    z, mean = ndtri(uniform), mean.clamp_min(1e-300).expand_as(uniform)
    count = (mean + mean.sqrt() * z + (z.square() - 1) / 6).round().clamp_min(0)
    cumulative = gammaincc(count + 1, mean)
    mass = (xlogy(count, mean) - mean - torch.lgamma(count + 1)).exp()
    for _ in range(_MAX_SEARCH):
        up, down = cumulative < uniform, (cumulative - mass >= uniform) & (count > 0)
        if not bool((up | down).any()):
            break
        cumulative = cumulative - mass * down
        count = count + up.double() - down.double()
        mass = (xlogy(count, mean) - mean - torch.lgamma(count + 1)).exp()
        cumulative = cumulative + mass * up
    return count


def _unit_gamma(variance: Tensor, uniform: Tensor) -> Tensor:
    """Gamma with mean one. PyTorch has no such quantile function, so this runs on the host."""
    quantile = special.gammaincinv(1 / variance.cpu().numpy(), uniform.cpu().numpy())
    return variance * torch.from_numpy(quantile).to(uniform.device)
