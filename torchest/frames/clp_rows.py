"""Residuals, effects and predictions of a conditional linear predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchest.engine.index import IndexEstimate
from torchest.errors import InputError
from torchest.frames.index_rows import IndexRows, index_on
from torchest.frames.sample import Sample
from torchest.frames.table import Table
from torchest.frames.terms import Coding
from torchest.models.clp.estimator import ClpEstimate
from torchest.models.clp.predictor import Predictor
from torchest.models.clp.shares import Shares
from torchest.models.glm.families import find_family
from torchest.models.glm.glm import GLM


@dataclass(frozen=True, eq=False)
class MeanRows:
    """The fitted mean, with each unit's effect set so that its fitted total is the actual one.

    `kept` marks the columns of `coding` that the mean uses.
    """

    shares: Shares
    estimate: ClpEstimate
    sample: Sample
    coding: Coding
    kept: Tensor
    offset: str | None

    def resid(self) -> pd.Series:
        return self._effects.resid()

    def fixef(self) -> dict[str, pd.Series]:
        return self._effects.fixef()

    def predict(self, newdata: pd.DataFrame | None, *, link: bool) -> pd.Series:
        if newdata is None:
            return self._effects.predict(None, link=link)
        logs, table = self._effects.predict(newdata, link=True), Table(newdata, "newdata")
        picks = torch.eye(len(self.kept), device="cpu")[self.kept.cpu()]
        columns = [index_on(table, self.sample, (self.coding,), pick, None)[0] for pick in picks]
        x = torch.from_numpy(np.stack(columns)).to(self.shares.x)
        own = self.estimate.theta[: self.shares.size - len(self.shares.levels)]
        logs += self.shares.mean.log(x, own)[0].where(~x.isnan().any(0), torch.nan).cpu().numpy()
        return logs if link else np.exp(logs)

    @cached_property
    def _effects(self) -> IndexRows:
        """As a Poisson model whose only coefficients are the effects."""
        shares, theta, effects = self.shares, self.estimate.theta, self.sample.effects
        indices, by_unit = [], []
        for block in shares.blocks:
            split = shares.split(theta, block)
            index = block.apply(torch.add, split.log_share, shares.totals[block.segments].log())
            indices.append(index)
            by_unit.append(block.sum((index - split.log_mean) * split.share).double())
        rest = theta.new_zeros(effects.n_rest)
        rest[shares.levels] = theta[shares.size - len(shares.levels) : shares.size]
        estimate = IndexEstimate(
            coef=theta[:0],
            identified=self.estimate.identified[:0],
            status=self.estimate.status,
            bread=theta[:0],
            score_columns=theta[:0],
            index=torch.cat(indices),
            effects=effects,
            effects_coef=torch.cat([*by_unit, rest]),
            curvature=None,
            whitener=theta[:0],
        )
        model = GLM(shares.y[None], effects, find_family("poisson", None, None))
        no_columns = Coding("1", True, self.coding.state)
        return IndexRows(model, estimate, self.sample, (no_columns,), self.offset)


@dataclass(frozen=True, eq=False)
class PredictorRows:
    """A user's predictor, which has neither effects nor a mean."""

    predictor: Predictor
    theta: Tensor
    sample: Sample

    def resid(self) -> pd.Series:
        return self.sample.series(self._residual, "resid")

    def fixef(self) -> dict[str, pd.Series]:
        raise InputError("A fit with predictor= estimates no effects.")

    def predict(self, newdata: pd.DataFrame | None, *, link: bool) -> pd.Series:
        if newdata is not None or link:
            raise InputError(
                "A fit with predictor= gives only C z on the rows used. For other rows, call your "
                "function with fit.coef()."
            )
        return self.sample.series(self.predictor.y - self._residual, "predicted")

    @cached_property
    def _residual(self) -> Tensor:
        blocks = self.predictor.blocks
        return torch.cat([self.predictor.predict(self.theta, block).residual for block in blocks])
