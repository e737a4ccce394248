"""Arguments that many estimators share."""

from collections.abc import Mapping, Sequence
from typing import Literal

from torch import Tensor

from torchest.errors import InputError, quoted, warn
from torchest.inference.variance import SmallSample


def ssc(
    k_adj: bool = True,
    k_fixef: Literal["nonnested", "full", "none"] = "nonnested",
    G_adj: bool = True,
    G_df: Literal["min", "conventional"] = "min",
) -> SmallSample:
    """Small-sample factors, for an estimator's `ssc=`.

    `k_adj` applies (N - 1) / (N - K), and `k_fixef` says which effects count in K. `G_adj`
    applies G / (G - 1); with several cluster variables, `G_df` takes the smallest G or each
    term's own.

    >>> te.feols("y ~ x | firm", df, ssc=te.ssc(k_adj=False, G_adj=False))
    """
    return SmallSample(k_adj, k_fixef, G_adj, G_df)


def check_ssc(given: object, default: SmallSample) -> SmallSample:
    if given is None:
        return default
    if isinstance(given, Mapping) and given.keys() <= vars(default).keys():
        return SmallSample(**given)
    if not isinstance(given, SmallSample):
        raise InputError(f"ssc={given!r} is not known. Make it with torchest.ssc(...).")
    return given


def report_collinear(names: Sequence[str], kept: Tensor, others: str) -> tuple[str, ...]:
    """Warn about, and return, the names that are not `kept`."""
    dropped = tuple(name for name, keep in zip(names, kept.tolist()) if not keep)
    if dropped:
        warn(f"Dropped {quoted(dropped)}: collinear with {others} in the rows used.")
    return dropped
