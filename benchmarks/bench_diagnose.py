"""The cost of `diagnose` on a million rows, in fits."""

import numpy as np
import pytest

import torchest as te
from benchmarks.data import count_panel

REGRESSORS = " + ".join(f"x{j}" for j in range(1, 11))


@pytest.mark.filterwarnings("ignore::torchest.TorchestWarning")
@pytest.mark.parametrize("steps", ["as the data ask", "all four steps"])
def test_diagnose_count_panel(timed, steps):
    """Hausman's test rejects on the workload. Twice a Poisson count passes it and goes on."""
    data = count_panel(100_000)

    def fit():
        return te.fepois(f"y ~ {REGRESSORS} | unit + year", data, panel=("unit", "year"))

    if steps == "all four steps":
        mean = fit().predict().reindex(data.index, fill_value=0)
        data["y"] = 2 * np.random.default_rng(0).poisson(mean / 2)
    work = f"diagnose, {steps}"
    fitted = timed(work, "torchest", fit, rounds=3)
    result = timed(work, "diagnose", lambda: te.diagnose(fitted, alpha=0.001), rounds=1)
    assert result.tests["Hausman"] == te.spec.hausman(fitted)
    assert (result.minchi2 is not None) == (steps == "all four steps")
