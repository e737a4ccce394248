"""Against the stored output of pyfixest, with its default small-sample factors."""

import json
from pathlib import Path

import pandas as pd
import pytest

import torchest as te
from tests.support import assert_close

FITS = json.loads(Path(__file__).with_name("pyfixest.json").read_text())["fits"]


@pytest.mark.parametrize("stored", FITS, ids=lambda s: f"{s['formula']}, {s['options']}")
def test_matches_pyfixest(df, stored):
    fit = getattr(te, stored["estimator"])(stored["formula"], df, **stored["options"])
    expected = pd.DataFrame(stored["tidy"])
    assert fit.nobs == stored["nobs"]
    assert list(fit.tidy().columns) == list(expected.columns)
    assert set(fit.coef().index) == set(expected.index)
    table = fit.tidy().loc[expected.index]
    assert_close(table["Estimate"], expected["Estimate"], rtol=1e-8)
    assert_close(table["Std. Error"], expected["Std. Error"], rtol=1e-6)
    assert_close(table, expected, rtol=1e-5, atol=1e-9)
