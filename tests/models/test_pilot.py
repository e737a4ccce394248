"""Large Poisson fits start from a pilot sample, which must not change any result."""

import numpy as np
import pytest

import torchest as te
from benchmarks.data import count_panel
from tests.support import assert_close, quiet
from torchest.models.glm import objective, pilot

DF = count_panel(1_500, k=2, keep=0.8, shuffle=True)
DF = DF.assign(weight=1 + DF["state"] % 3, far=DF["x2"] + 1e4, twice=2 * DF["x1"])
DF["rare"] = (DF["y"] == 0) & (np.arange(len(DF)) % 9 == 0)


@pytest.mark.parametrize(
    ("formula", "piloted"),
    [
        ("y ~ x1 + x2", True),
        ("y ~ x1 + x2 | unit", True),
        ("y ~ x1 + x2 | year + unit", True),
        ("y ~ x1 + far | unit", False),
        ("y ~ x1 + twice | unit", False),
        ("y ~ x1 + rare | unit", False),
    ],
)
def test_same_results(monkeypatch, formula, piloted):
    starts = []
    monkeypatch.setattr(
        objective, "pilot_start", lambda m: starts.append(pilot.pilot_start(m)) or starts[-1]
    )
    options = {"weights": "weight", "offset": "w / 10", "vcov": {"CRV1": "state"}}
    with quiet():
        plain = te.fepois(formula, DF, **options)
        monkeypatch.setattr(pilot, "MIN_ROWS", 5_000)
        fit = te.fepois(formula, DF, **options)
    assert starts[-1] is not None if piloted else "rare" in formula or starts[-1] is None
    assert repr(fit.dropped) == repr(plain.dropped)
    assert_close(fit.tidy(), plain.tidy(), rtol=1e-7)
    assert_close(fit.predict(DF.loc[fit.predict().index]), plain.predict())
    assert_close(fit.bootstrap(3, seed=0).draws, plain.bootstrap(3, seed=0).draws, rtol=1e-7)
