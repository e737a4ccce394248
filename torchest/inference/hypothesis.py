"""Test results, and the Wald statistic."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchest.engine.linalg import independent_in_gram, inverse_on
from torchest.errors import InputError


@dataclass(frozen=True)
class Test:
    """A chi-square statistic with `df` degrees of freedom, or F if `df_denominator` is set.

    If `reps` is set, `pvalue` comes from that many bootstrap draws.
    """

    __test__ = False  # Not a test class, whatever pytest makes of the name.

    name: str
    statistic: float
    df: int
    pvalue: float
    df_denominator: int | None = None
    reps: int | None = None

    def __repr__(self) -> str:
        law = f"F({self.df}, {self.df_denominator})" if self.df_denominator else f"chi2({self.df})"
        source = f" ({self.reps:,} bootstrap draws)" if self.reps else ""
        return f"{self.name}: {law} = {self.statistic:.6g}, p = {self.pvalue:.4g}{source}"


def chi_square_test(name: str, statistic: float, df: int) -> Test:
    return Test(name, statistic, df, float(special.chdtrc(df, max(statistic, 0.0))))


def wald_test(name: str, gap: Tensor, jacobian: Tensor, vcov: Tensor, df: int | None) -> Test:
    """Test that `gap [q]`, with `jacobian [q, p]`, is zero: by F if the t statistics have `df`."""
    standardised = jacobian * vcov.diagonal().sqrt().nan_to_num(1.0)
    distinct = independent_in_gram(standardised @ standardised.mT, 1e-14)
    if not bool(distinct.all()):
        gap, jacobian = _without_repeats(gap, jacobian, standardised, distinct)
    middle = jacobian @ vcov @ jacobian.mT
    q = len(gap)
    statistic = math.nan
    if bool(middle.isfinite().all()):
        usable = independent_in_gram(middle, 1e-13)
        if not bool(usable.all()):
            raise InputError(
                f"The variance has rank {int(usable.sum())} in the {q} directions tested, as "
                "happens with few clusters. Test fewer restrictions."
            )
        statistic = float(gap @ inverse_on(middle, usable) @ gap)
    if df is None:
        return chi_square_test(name, statistic, q)
    return Test(name, statistic / q, q, float(special.fdtrc(q, df, statistic / q)), df)


def _without_repeats(
    gap: Tensor, jacobian: Tensor, standardised: Tensor, distinct: Tensor
) -> tuple[Tensor, Tensor]:
    cross = standardised @ standardised.mT
    loadings = cross @ inverse_on(cross, distinct)
    size = loadings.abs() @ gap.abs()
    if not bool(distinct.any()) or torch.any((loadings @ gap - gap).abs() > 1e-7 * size):
        raise InputError("The restrictions contradict each other, or do not involve a coefficient.")
    return gap[distinct], jacobian[distinct]
