"""Two-step estimators: the steps' equations stacked, which corrects the last one's variance."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.model import Estimate, Model, Resampler
from torchest.engine.status import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedEstimate(Estimate):
    """The second step's coefficients with every step's scores; `second` ignores the `first`."""

    first: tuple[Estimate, ...]
    second: Estimate


@dataclass(frozen=True, eq=False)
class TwoStep(Model):
    """A `second` model that depends on the coefficients of the `first` ones.

    All share their observations, and each has its own weights: zero, where it leaves one out.
    With F the slope of the second step's total score in those coefficients, an observation's
    influence is bread (score + F first influence). A refit repeats every step.
    """

    first: tuple[Model, ...]
    second: Model

    @abstractmethod
    def given(self, first: Sequence[Estimate]) -> Model:
        """`second` with whatever the first steps generate filled in."""

    @abstractmethod
    def slopes(self, first: Sequence[Estimate], second: Estimate) -> Sequence[Tensor]:
        """F `[..., m, q]` for each first step, with the second's coefficients held fixed."""

    def reweighted(self, multiplier: Tensor) -> Self:
        first = tuple(model.reweighted(multiplier) for model in self.first)
        return replace(self, first=first, second=self.second.reweighted(multiplier))

    def fit(self, start: Estimate | None = None) -> StackedEstimate:
        near = start if isinstance(start, StackedEstimate) else None
        first = tuple(
            model.fit(None if near is None else near.first[j]) for j, model in enumerate(self.first)
        )
        second = self.given(first).fit(None if near is None else near.second)
        status, breads = second.status, [second.bread]
        for step, slope in zip(first, self.slopes(first, second), strict=True):
            status = status.where(step.status == Status.CONVERGED, step.status)
            breads.append(second.bread @ slope @ step.bread)
        return StackedEstimate(
            coef=second.coef,
            identified=second.identified,
            status=status,
            bread=torch.cat(breads, -1),
            score_columns=torch.cat([step.scores() for step in (second, *first)], -2),
            steps=second.steps,
            first=first,
            second=second,
        )

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        return _StackedResampler(self, estimate, clusters)


class _StackedResampler(Resampler):
    @property
    def values_per_draw(self) -> int:
        """Each draw has generated columns of its own, and their slopes."""
        return 2 * super().values_per_draw
