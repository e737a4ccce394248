"""`Fit.influence`: what each observation adds to the coefficients."""

import numpy as np
import pandas as pd
import torch

from torchest.api.fitted import Fitted
from torchest.errors import InputError
from torchest.frames.formula import parse_ids


def influence(fitted: Fitted, cluster: str | None) -> pd.DataFrame:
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
