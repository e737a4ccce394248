"""Removing effects from columns that come in blocks.

A block holds whole units, whose effect it removes itself. The other effects have few levels,
numbered alike in all blocks, and their normal equations are summed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchest.engine.effects import Effects
from torchest.engine.linalg import (
    diagonal,
    identity,
    reciprocal,
    root,
    root_of_gram,
    rounding_noise,
    whitening_rows,
)
from torchest.engine.streamed.blocks import Block, Blocks, Members
from torchest_kernels import Layout, batch_shape, empty, segment_sum, within

_DUMMIES_AT_ONCE = 64
# Subtracting the effects' part from a sum of squares may cost this share of it, and no more.
_MIN_SHARE_LEFT = 0.05


@dataclass(frozen=True, eq=False)
class IndexPart:
    """A block's part of an `IndexModel`. Only the units, if any, are among the effects' factors."""

    columns: Tensor
    effects: Effects
    offset: Tensor | None


@dataclass(frozen=True, eq=False)
class Regression:
    """One block's `columns [..., c, n]`, `last [..., n]` and weights, and sums to add `besides`."""

    layout: Layout
    columns: Tensor
    last: Tensor | None
    weights: Tensor | None
    besides: Sequence[Tensor] = ()

    def sums(self) -> list[Tensor]:
        """The cross-products within units of the columns and of the other effects' dummies."""
        layout, weights = self.layout, self.weights
        own = within(layout, self.columns, weights, last=self.last, gram=True, by_level=True)
        batch = own.gram.shape[:-2]
        levels, mass = own.gram.new_zeros((*batch, 0, 0)), own.gram.new_zeros((*batch, 0))
        if layout.levels is not None:
            weights = own.gram.new_ones(layout.n) if weights is None else weights.double()
            dummies = identity(layout.n_levels, own.gram).split(_DUMMIES_AT_ONCE)
            rows = [within(layout, None, weights, table=d, by_level=True).by_level for d in dummies]
            levels = torch.cat(rows, -2)
            masses = [segment_sum(weights, at.long(), layout.n_levels) for at in layout.levels]
            mass = torch.stack(masses).sum(0)
        return [own.gram, own.between, own.by_level, levels, mass, *self.besides]

    def residuals(self, effects: Tensor) -> Tensor:
        """All columns less their other `effects [..., c, levels]`, and centred within units."""
        columns, layout = self.columns, self.layout
        vectors = (None if rows is None else rows.shape[:-1] for rows in (self.weights, self.last))
        batch = batch_shape(columns.shape[:-2], *vectors)
        out = empty((*batch, effects.shape[-2], layout.n), columns.dtype, columns.device)
        table = -effects if layout.n_levels else None
        within(layout, columns, self.weights, last=self.last, table=table, out=out)
        return out


Regressions = Callable[[Block[IndexPart], Members], Regression]


@dataclass(frozen=True, eq=False)
class Projection:
    """From one pass: the residuals' `cross [..., c, c]`, and the `effects [..., c, levels]`.

    `squares [..., c]` are the columns' within units, `raw_squares` those before any centring, and
    `by_level [..., c, levels]` their sums within units.
    """

    cross: Tensor
    effects: Tensor
    by_level: Tensor
    squares: Tensor
    raw_squares: Tensor
    besides: Sequence[Tensor]

    @classmethod
    def of(cls, blocks: Blocks[IndexPart], regressions: Regressions, draws: int | None) -> Self:
        gram, between, by_level, levels, mass, *besides = blocks.sum(
            lambda block, members: regressions(block, members).sums(), draws
        )
        effects = by_level
        if mass.shape[-1]:
            scale = reciprocal(mass).sqrt()[..., None]
            half = whitening_rows((levels * scale * scale.mT).nan_to_num(0, 0, 0)) * scale.mT
            effects = by_level @ half.mT @ half
            effects = effects + (by_level - effects @ levels) @ half.mT @ half
        squares = diagonal(gram)
        cross = gram - effects @ by_level.mT
        return cls(cross, effects, by_level, squares, squares + between, besides)

    def noise(self, dtype: torch.dtype) -> Tensor:
        return rounding_noise(self.raw_squares.sqrt(), dtype)

    def triangle(
        self, blocks: Blocks[IndexPart], regressions: Regressions, draws: int | None
    ) -> Tensor:
        """The residuals' triangular root: from the sums if they are accurate, else by QR."""
        triangle, accurate = root_of_gram(self.cross, blocks.dtype)
        if bool(accurate.all() & (diagonal(self.cross) > _MIN_SHARE_LEFT * self.squares).all()):
            return triangle

        def of(block: Block[IndexPart], members: Members) -> Tensor:
            regression = regressions(block, members)
            return root(regression.residuals(self.effects[members]), regression.weights)

        return blocks.fold(
            of, lambda top, bottom: torch.linalg.qr(torch.cat([top, bottom], -2), "r").R, draws
        )
