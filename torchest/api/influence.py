"""`Fit.influence`: what each observation adds to the coefficients."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from torchest.errors import InputError
from torchest.frames.formula import parse_ids

if TYPE_CHECKING:
    from torchest.api.fit import Fit


def influence(fit: "Fit", cluster: str | None = None) -> pd.DataFrame:
    """What each row, or each `cluster`, adds to each coefficient, to first order.

    Leaving one out moves the coefficients by about minus its line, and the lines' cross-product
    is the sandwich variance. A model whose observations are whole units has a line for each unit.

    >>> fit.influence()["x"].abs().nlargest(10)
    """
    fitted = fit._fitted
    sample, estimate, ids = fitted.sample, fitted.estimate, fitted.sample.units
    if cluster is not None:
        if not isinstance(cluster, str) or len(ways := parse_ids(cluster)) > 1:
            raise InputError(f"cluster={cluster!r} must name one column, or a combination 'a^b'.")
        ids = ways[0]
    if ids is None:
        order = np.argsort(sample.positions)
        values = estimate.influence()[:, torch.from_numpy(order).to(sample.device)]
        index = sample.table.index[sample.positions[order]]
    else:
        values = estimate.cluster_influence(sample.clusters(ids))
        index = sample.labels(ids, sample.groups(ids))
    columns = pd.Index(fitted.kept_names, name="Coefficient")
    return pd.DataFrame(values[estimate.identified].mT.cpu().numpy(), index, columns)
