"""The rows that a fit uses, in the engine's order, and why the others were dropped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchest.engine.effects import Effects
from torchest.engine.groups import Groups
from torchest.errors import InputError
from torchest.frames.expressions import all_finite
from torchest.frames.formula import Ids
from torchest.frames.panel import Panel
from torchest.frames.table import Table
from torchest.frames.terms import Column, Rows
from torchest_kernels import empty


@dataclass(frozen=True, eq=False)
class Sample:
    """`rows` are positions in the table, and `dropped` maps each reason to positions too.

    The model's observations are the rows, unless `units` names ids: then each unit is one, and
    units are numbered as `effects.units` are, or as `groups(units)` if there are no effects.
    """

    table: Table
    panel: Panel | None
    rows: Rows
    dropped: Mapping[str, np.ndarray]
    effect_ids: tuple[Ids, ...]
    effects: Effects
    raw_weights: np.ndarray | None
    is_frequency: bool
    device: torch.device
    dtype: torch.dtype
    units: Ids | None = None
    _groups: dict[Ids, Groups] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.table) if isinstance(self.rows, slice) else len(self.rows)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(len(self.table)) if isinstance(self.rows, slice) else self.rows

    @property
    def nobs(self) -> int:
        if self.raw_weights is None or not self.is_frequency:
            return len(self)
        return int(self.raw_weights[self.rows].sum())

    @property
    def weights(self) -> Tensor | None:
        """Analytic weights are scaled to mean one, so that their units change nothing."""
        if self.raw_weights is None:
            return None
        weights = self.raw_weights[self.rows]
        weights = weights if self.is_frequency else weights / weights.mean()
        return torch.tensor(weights, dtype=self.dtype, device=self.device)

    @property
    def observation_weights(self) -> Tensor | None:
        weights = self.weights
        if weights is None or self.units is None:
            return weights
        weights = self.by_observation(weights, "The weights")
        return weights if self.is_frequency else weights / weights.mean()

    def by_observation(self, values: Tensor, what: str) -> Tensor:
        """One of the rows' `values [n]` for each observation, within which they must agree."""
        if self.units is None:
            return values
        units = self.effects.units if self.effects else self.groups(self.units)
        picked = units.pick(values)
        if not torch.equal(units.spread(picked), values):
            raise InputError(
                f"{what} must be constant within each {'^'.join(self.units)!r}, because this "
                "estimator takes each of those as one observation."
            )
        return picked

    def clusters(self, ids: Ids) -> Groups:
        """The observations by id, numbered in the ids' sorted order."""
        groups = self.groups(ids)
        if self.units is None:
            return groups
        return Groups(self.by_observation(groups.codes, repr("^".join(ids))), groups.size)

    def stack(self, columns: Sequence[Column]) -> Tensor:
        """The columns as one `[c, n]` tensor on the device."""
        out = empty((len(columns), len(self)), self.dtype, torch.device("cpu"))
        for column, values in zip(columns, out.numpy()):
            with np.errstate(all="ignore"):
                column.fill(values, self.rows)
            if not all_finite(values):
                self.refuse_infinite(column.name, self.positions[~np.isfinite(values)])
        return out.to(self.device)

    def groups(self, ids: Ids) -> Groups:
        """The rows by id, numbered in the ids' sorted order."""
        if ids not in self._groups:
            keys = self.table.keys(ids)
            if keys.missing is not None and (count := int(keys.missing[self.rows].sum())):
                raise InputError(
                    f"{'^'.join(ids)!r} is missing in {count} of the rows that the fit used. "
                    "Name it in vcov= when fitting, and those rows are dropped."
                )
            self._groups[ids] = self.table.groups(ids, self.rows).to(self.device)
        return self._groups[ids]

    def take(self, values: np.ndarray) -> Tensor:
        """The sample's part of a writable array over all the table's rows."""
        return torch.from_numpy(values[self.rows]).to(self.device)

    def labels(self, ids: Ids, groups: Groups) -> pd.Index:
        """The caller's id for each group."""
        first = groups.pick(torch.arange(len(self), device=self.device)).cpu().numpy()
        return self.table.labels(ids, self.positions[first])

    def series(self, values: Tensor, name: str) -> pd.Series:
        """Row-wise `values [n]` in the caller's order, under the caller's index."""
        spread = np.zeros(len(self.table))
        spread[self.rows] = values.cpu().numpy()
        used = np.zeros(len(self.table), dtype=bool)
        used[self.rows] = True
        return pd.Series(spread[used], self.table.index[used], name=name)

    def refuse_infinite(self, name: str, bad: np.ndarray) -> None:
        """For a column whose sum is not finite, because of the table's rows `bad` if any."""
        if not len(bad):
            raise InputError(f"{name!r} has values too large to add up. Rescale it.")
        raise InputError(
            f"{name!r} is infinite or undefined in {len(bad)} rows, first at index "
            f"{self.table.index[[bad.min()]].tolist()[0]!r}. Drop those rows or set them to NaN."
        )
