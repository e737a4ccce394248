"""Files to stream, and what it means for two fits to be the same."""

from itertools import pairwise

import numpy as np

from tests.support import assert_close


def write_files(frame, folder, count=3):
    """Cut at arbitrary rows, so that units run on from one file into the next."""
    folder.mkdir(exist_ok=True)
    for j, (start, stop) in enumerate(pairwise(np.linspace(0, len(frame), count + 1).astype(int))):
        frame.iloc[start:stop].to_parquet(folder / f"part{j}.parquet", row_group_size=37)
    return folder


def assert_same_fit(fit, expected, rtol=1e-10):
    assert list(fit.coef().index) == list(expected.coef().index)
    errors = expected.se().to_numpy()
    assert_close(fit.coef() / errors, expected.coef() / errors, rtol, rtol)
    scale = np.outer(errors, errors)
    assert_close(fit.vcov() / scale, expected.vcov() / scale, rtol, rtol)
    assert_close(fit.confint(), expected.confint(), 1e-8)
    assert list(fit.statistics().index) == list(expected.statistics().index)
    assert_close(fit.statistics(), expected.statistics(), 1e-8)
    assert_close(fit.loglik or 0, expected.loglik or 0)
    assert fit.nobs == expected.nobs
    assert fit.dropped.counts == expected.dropped.counts
    assert fit.dropped.columns == expected.dropped.columns
