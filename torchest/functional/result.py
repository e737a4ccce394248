"""What a tensor estimator returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate
from torchest.engine.model import Estimate, Model
from torchest.errors import InputError, check_choice, warn
from torchest.functional.inputs import IdTensors, to_groups
from torchest.inference.variance import Scheme, variance


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Tensors on the inputs' device.

    A collinear column's coefficient is NaN, as are all those of a member that did not converge.
    """

    _model: Model
    _estimate: Estimate
    _order: Tensor | None
    _dtype: torch.dtype

    @classmethod
    def checked(
        cls, model: Model, estimate: Estimate, order: Tensor | None, dtype: torch.dtype
    ) -> "Result":
        """A single fit that failed raises; members of a batch are flagged."""
        separated = getattr(estimate, "separated", None)
        if estimate.status.ndim == 0:
            if separated is not None and bool(
                (separated | (model.weights == 0 if model.weights is not None else False)).all()
            ):
                raise InputError("No rows are left: the model predicts every outcome perfectly.")
            estimate.raise_if_failed()
        lost = (~estimate.identified & estimate.converged[..., None])[None].flatten(0, -2).any(0)
        if columns := lost.nonzero().flatten().tolist():
            warn(f"Columns {columns} of x are collinear. Their coefficients are NaN.")
        return cls(model, estimate, order, dtype)

    @property
    def coef(self) -> Tensor:
        """`[..., k]`."""
        return torch.where(self._valid, self._estimate.coef, torch.nan).to(self._dtype)

    @property
    def converged(self) -> Tensor:
        """`[...]`."""
        return self._estimate.converged

    @property
    def separated(self) -> Tensor:
        """`[..., n]`: the rows left out because the model predicts them perfectly."""
        shape = (*self.converged.shape, self._n)
        found = getattr(self._estimate, "separated", None)
        found = self.converged.new_zeros(shape) if found is None else found.expand(shape)
        return found if self._order is None else found[..., self._order.argsort()]

    def vcov(self, *, cluster: IdTensors = None, kind: str = "robust") -> Tensor:
        """The sandwich `[..., k, k]`, by `cluster` if given, with no small-sample factor.

        `kind="iid"` gives the model-based variance instead; any dispersion in it is unbiased.
        """
        check_choice("kind", kind, ("robust", "iid"))
        clusters = tuple(
            way if self._order is None else Groups(way.codes[self._order], way.size)
            for way in to_groups("cluster", cluster, self._n, self.converged.device)
        )
        if any(way.size < 2 for way in clusters):
            raise InputError("cluster has only one cluster, and a cluster variance needs many.")
        if kind == "iid":
            if clusters:
                raise InputError("kind='iid' takes no cluster.")
            matrix = self._model_based()
        else:
            scheme = Scheme("CRV1" if clusters else "HC0", self._n, clusters=clusters)
            matrix = variance(self._model, self._estimate, scheme).matrix
        valid = self._valid[..., :, None] & self._valid[..., None, :]
        return torch.where(valid, matrix, torch.nan).to(self._dtype)

    def __repr__(self) -> str:
        return f"Result(coef={self.coef}, converged={self.converged})"

    def _model_based(self) -> Tensor:
        estimate, weights = self._estimate, self._model.weights
        if estimate.information_inverse is None:
            raise InputError("kind='iid' is not defined for this model.")
        if not estimate.has_dispersion or estimate.pearson is None:
            return estimate.information_inverse
        used = self.converged.new_ones(self._n) if weights is None else weights > 0
        df = used.sum(-1) - estimate.identified.sum(-1)
        factors = estimate.effects.factors if isinstance(estimate, IndexEstimate) else ()
        for j, factor in enumerate(factors):
            df = df - (factor.sum(used) > 0).sum(-1) + (j > 0)
        dispersion = torch.where(df > 0, estimate.pearson / df, torch.nan)
        return dispersion[..., None, None] * estimate.information_inverse

    @property
    def _n(self) -> int:
        return self._estimate.score_columns.shape[-1]

    @property
    def _valid(self) -> Tensor:
        return self._estimate.identified & self.converged[..., None]
