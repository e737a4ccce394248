"""A user's choice of what a bootstrap resamples."""

import numpy as np
import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.random import Stream
from torchest.engine.streamed.partition import Partition
from torchest.errors import InputError, quoted
from torchest.frames.formula import Ids, parse_ids
from torchest.frames.sample import Sample
from torchest.frames.streamed.sample import StreamedSample
from torchest.frames.vcov import VcovChoice
from torchest.inference.bootstrap.plan import Plan

_MAX_COPIES = 100_000_000


def cluster_ids(sample: Sample, choice: VcovChoice, cluster: str | None) -> tuple[Ids, ...]:
    """The columns that `cluster` names, else those of the fit's variance; none for observations."""
    if cluster is not None:
        return read_ids("cluster", cluster)
    if choice.kind == "NW" and sample.panel is not None and sample.panel.unit is not None:
        return ((sample.panel.unit,),)
    if choice.kind in ("NW", "DK"):
        raise InputError(
            f"This fit's {choice.kind} variance allows correlation over time, which resampling "
            "single observations would ignore. Pass cluster= a column that marks blocks of periods."
        )
    return choice.clusters or (() if sample.units is None else (sample.units,))


def read_ids(argument: str, text: object) -> tuple[Ids, ...]:
    if not isinstance(text, str):
        raise InputError(f"{argument}= must name a column, not be a {type(text).__name__}.")
    return parse_ids(text)


def clusters_of(sample: Sample, ids: Ids | None) -> Groups:
    """The observations by `ids`; or each on its own, in the caller's order."""
    if ids is None and isinstance(sample, StreamedSample):
        return sample.clusters(None)
    if ids is None:
        return Groups.from_ids(torch.as_tensor(sample.positions, device=sample.device))
    clusters = sample.clusters(ids)
    if clusters.size < 2:
        raise InputError(
            f"{'^'.join(ids)!r} has only one cluster, so there is nothing to resample."
        )
    return clusters


def copies_of(sample: Sample, ids: Ids | None, clusters: Groups) -> Tensor | None:
    """Frequency weights, if they repeat the clusters themselves and not rows within them."""
    weights = sample.observation_weights if sample.is_frequency else None
    if weights is None or ids != sample.units:
        return None
    if isinstance(clusters, Partition):
        return clusters.common(lambda block: block.weights)
    return clusters.pick(weights.double())


def make_plan(
    sample: Sample, ids: tuple[Ids, ...], strata: str | None, stream: Stream, weights: object
) -> Plan:
    if len(ids) > 1:
        raise InputError(
            f"A bootstrap resamples one cluster variable, not {quoted('^'.join(i) for i in ids)}. "
            "Choose one with cluster=, or use wildboottest, which allows several."
        )
    chosen = ids[0] if ids else None
    clusters = clusters_of(sample, chosen)
    copies = copies_of(sample, chosen, clusters)
    if copies is not None and copies.sum() > _MAX_COPIES:
        raise InputError(f"Frequency weights that sum to over {_MAX_COPIES:,} cannot be resampled.")
    given = None if weights is None else _read_weights(weights, clusters.size)
    return Plan(clusters, stream, _read_strata(sample, strata, clusters, copies), copies, given)


def row_rank(sample: Sample) -> Tensor:
    """Each row's place in an order that ignores the engine's: by time if known, then position."""
    keys = torch.as_tensor(sample.positions, device=sample.device)
    if sample.panel is not None:
        keys = keys + sample.groups((sample.panel.time,)).codes * len(sample.table)
    return Groups.from_ids(keys).codes


def _read_strata(
    sample: Sample, strata: str | None, clusters: Groups, copies: Tensor | None
) -> Groups | None:
    if strata is None:
        return None
    groups = sample.clusters(tuple(name for ids in read_ids("strata", strata) for name in ids))
    if not clusters.is_nested_in(groups):
        raise InputError(
            f"Each cluster must lie in one stratum, but {strata!r} varies within some."
        )
    of_clusters = Groups(_owners(clusters, groups), groups.size)
    sizes = of_clusters.counts() if copies is None else of_clusters.sum(copies)
    if lonely := int((sizes == 1).sum()):
        raise InputError(
            f"{lonely} strata of {strata!r} hold a single cluster, whose variance a bootstrap "
            "would miss. Merge them with others."
        )
    return of_clusters


def _owners(clusters: Groups, strata: Groups) -> Tensor:
    """The stratum of each cluster."""
    if isinstance(clusters, Partition) and isinstance(strata, Partition):
        return clusters.common(strata.codes_in).long()
    return clusters.pick(strata.codes)


def _read_weights(weights: object, clusters: int) -> Tensor:
    try:
        values = weights.detach().cpu() if isinstance(weights, Tensor) else weights
        array = np.asarray(values).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("weights= must be an array of numbers, [reps, clusters].") from error
    if array.ndim != 2 or array.shape[1] != clusters or not len(array):
        raise InputError(
            f"weights= must have shape [reps, {clusters}], one column for each cluster in the rows "
            f"used, in sorted order; it has shape {list(array.shape)}."
        )
    if not np.isfinite(array).all():
        raise InputError("weights= has NaN or infinite values.")
    return torch.from_numpy(array)
