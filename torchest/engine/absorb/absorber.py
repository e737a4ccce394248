"""Residuals, Newton steps and leverage, with the effects projected out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.absorb import dense
from torchest.engine.absorb.iterative import IterativeSystem
from torchest.engine.absorb.units import UnitMeans
from torchest.engine.effects import Effects
from torchest.engine.linalg import diagonal, matvec, rounding_noise, solve_positive, weigh
from torchest.errors import InputError
from torchest_kernels import empty, gram

_NEWTON_REDUCTION = 1e-5
_MAX_LEVERAGE_LEVELS = 5_000
_LEVERAGE_CHUNK = 128


@dataclass(frozen=True)
class Within:
    """`columns [..., c, n]` with the effects removed, and what was removed.

    `coef [..., c, levels]` are each column's effects, `noise [..., c]` bounds the weighted norm
    of each column's error, and `converged [...]` says whether that bound holds.
    """

    columns: Tensor
    coef: Tensor
    noise: Tensor
    converged: Tensor


class Absorber:
    """Projects off `effects` under `weights [..., n]`: the largest exactly, then the rest."""

    def __init__(self, effects: Effects, weights: Tensor | None, dtype: torch.dtype) -> None:
        self._effects, self._weights, self._dtype = effects, weights, dtype
        self._batch = () if weights is None else weights.shape[:-1]
        self._units = UnitMeans.of(effects, weights) if effects else None
        self._system: dense.DenseSystem | IterativeSystem | None = None
        if self._units is not None and effects.rest:
            system = dense.DenseSystem if dense.is_affordable(effects) else IterativeSystem
            self._system = system(self._units, dtype)

    def residualize(self, columns: Tensor, *, overwrite: bool = False) -> Within:
        """Remove the effects from `columns [..., c, n]`, reusing their memory if `overwrite`."""
        effects, units = self._effects, self._units
        shape = (*torch.broadcast_shapes(self._batch, columns.shape[:-2]), *columns.shape[-2:])
        squares = columns.new_zeros(shape[:-1], dtype=torch.float64)
        coef = squares.new_zeros((*shape[:-1], effects.n_units + effects.n_rest))
        converged = squares.new_ones(shape[:-2], dtype=torch.bool)
        if units is None:
            for block in effects.blocks:
                squares += self._squares(columns[..., block.rows], block.rows)
            return Within(columns, coef, rounding_noise(squares.sqrt(), self._dtype), converged)

        reuse = overwrite and columns.shape == shape
        out = columns if reuse else empty(shape, columns.dtype, columns.device)
        rhs = squares.new_zeros((*shape[:-1], effects.n_rest))
        between = torch.zeros_like(squares)
        for block in effects.blocks:
            centred, means = units.center(block, columns[..., block.rows])
            out[..., block.rows], coef[..., block.segments] = centred, means
            squares += self._squares(centred, block.rows)
            inverse_mass = units.inverse_mass[..., None, block.segments]
            between += (means.double().square() / inverse_mass).nan_to_num(posinf=0).sum(-1)
            if effects.rest:
                effects.sum_rest_(rhs, block, weigh(centred, self._weights, block.rows))
        noise = rounding_noise((squares + between).sqrt(), self._dtype)
        if self._system is None:
            return Within(out, coef, noise, converged)

        error = self._system.tolerance * squares.sqrt()
        rest, solved = self._system.solve(rhs, (noise + error).square())
        coef[..., effects.n_units :] = rest
        rest = rest.to(columns.dtype)
        for block in effects.blocks:
            centred, means = units.center(block, effects.spread_rest(block, rest))
            out[..., block.rows] -= centred
            coef[..., block.segments] -= means
        return Within(out, coef, noise + 100 * error, converged & solved)

    def newton_step(
        self, x: Tensor, score: Tensor, *, damping: Tensor, noise: Tensor, unit_limit: float | None
    ) -> tuple[Tensor, Tensor]:
        """The step `[..., k + levels]` and decrement for an objective in x'b + effects.

        The weights are its curvature by row and `score [..., n]` is minus its slope. `damping
        [..., k]` joins the diagonal, `noise [...]` is a decrement too small to matter, and no
        unit moves by more than `unit_limit` on its own account.
        """
        effects, units, k = self._effects, self._units, x.shape[-2]
        assert self._weights is not None
        cross = score.new_zeros((*self._batch, k + 1, k), dtype=torch.float64)
        rhs = cross.new_zeros((*self._batch, k + 1, effects.n_rest))
        means = cross.new_zeros((*self._batch, k + 1, effects.n_units))
        unit_score = cross.new_zeros((*self._batch, effects.n_units))
        for block in effects.blocks:
            centred, pull = x[..., block.rows], score[..., block.rows]
            curvature = self._weights[..., block.rows]
            if units is not None:
                centred, means[..., :k, block.segments] = units.center(block, centred)
                unit_score[..., block.segments] = total = block.sum(pull)
                means[..., k, block.segments] = own = (
                    total * units.inverse_mass[..., block.segments]
                )
                pull = pull - block.apply(torch.mul, curvature, own)
            weighted = pull.new_empty((*self._batch, k + 1, pull.shape[-1]))
            torch.mul(centred, curvature[..., None, :], out=weighted[..., :k, :])
            weighted[..., k, :] = pull
            cross += gram(weighted, centred)
            effects.sum_rest_(rhs, block, weighted)

        rest = rhs
        if self._system is not None:
            floor = rounding_noise(diagonal(cross).sqrt(), self._dtype).square()
            floor = torch.cat([floor, noise.expand(self._batch)[..., None]], -1)
            rest, solved = self._system.solve(rhs, floor, _NEWTON_REDUCTION)
            rest = torch.where(solved[..., None, None], rest, torch.nan)
            cross = cross - rest @ rhs[..., :k, :].mT
        hessian = cross[..., :k, :] + torch.diag_embed(damping)
        slopes = solve_positive(hessian, cross[..., k, :, None]).squeeze(-1)
        rest_step = rest[..., k, :] - matvec(rest[..., :k, :].mT, slopes)
        own = means[..., k, :]
        own = own if unit_limit is None else own.clamp(-unit_limit, unit_limit)
        unit_step = own - (slopes[..., None, :] @ means[..., :k, :]).squeeze(-2)
        if units is not None and effects.rest:
            moved = rest_step[..., None, :].to(x.dtype)
            for block in effects.blocks:
                _, shift = units.center(block, effects.spread_rest(block, moved))
                unit_step[..., block.segments] -= shift[..., 0, :]
        decrement = (
            (slopes * cross[..., k, :]).sum(-1)
            + (rest[..., k, :] * rhs[..., k, :]).sum(-1)
            + (own * unit_score).sum(-1)
        )
        return torch.cat([slopes, unit_step, rest_step], -1), decrement

    def leverage(self) -> Tensor | float:
        """The effects' part of each row's hat value, before the row's own weight."""
        effects, units = self._effects, self._units
        if units is None:
            return 0.0
        total = effects.units.spread(units.inverse_mass.double())
        if not effects.rest:
            return total
        if effects.n_rest > _MAX_LEVERAGE_LEVELS:
            raise InputError(
                f"HC2 and HC3 need exact leverages, which cost too much with {effects.n_rest:,} "
                f"levels beyond the largest effect (the limit is {_MAX_LEVERAGE_LEVELS:,}). "
                "Use vcov='hetero', or cluster."
            )
        directions = dense.DenseSystem(units, torch.float64).inverse_root()
        for chunk in directions.split(_LEVERAGE_CHUNK, -2):
            for block in effects.blocks:
                centred, _ = units.center(block, effects.spread_rest(block, chunk))
                total[..., block.rows] += centred.square().sum(-2)
        return total

    def _squares(self, columns: Tensor, rows: slice) -> Tensor:
        if self._weights is not None:
            columns = columns * self._weights[..., None, rows].sqrt()
        return torch.linalg.vector_norm(columns, dim=-1, dtype=torch.float64).square()
