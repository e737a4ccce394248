"""Against the stored output of linearmodels."""

import json
from pathlib import Path

import pandas as pd
import pytest

import torchest as te
from benchmarks.systems import simultaneous
from tests.support import assert_close, quiet

STORED = json.loads(Path(__file__).with_name("linearmodels.json").read_text())


@pytest.mark.parametrize("stored", STORED["fits"], ids=lambda s: f"{s['estimator']} {s['options']}")
def test_matches_linearmodels(stored):
    with quiet():
        fit = getattr(te, stored["estimator"])(
            stored["formula"], simultaneous(300), **stored["options"]
        )
    names = fit.coef().index
    assert set(names) == set(stored["coef"])
    assert_close(fit.coef(), pd.Series(stored["coef"])[names], rtol=1e-9)
    if "se" in stored:
        assert_close(fit.se(), pd.Series(stored["se"])[names], rtol=1e-9)
    if "overid" in stored:
        assert_close(fit.overid().statistic, stored["overid"])
    if "kappa" in stored:
        assert_close(fit.statistics()["kappa"], stored["kappa"], rtol=1e-12)
