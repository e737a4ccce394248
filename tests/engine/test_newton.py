import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from tests.support import assert_close
from torchest.engine import newton as module
from torchest.engine.linalg import orthonormalize, root, rounding_noise
from torchest.engine.newton import Local, newton
from torchest.engine.status import Status


def log_cosh(units, size):
    """Plain Newton steps diverge on this from further than 1.1 from its minimum at 3 / units."""

    def linearize(theta):
        at = theta[..., 0] * units - 3
        step = -at.tanh() * at.cosh() ** 2
        return Local(size * at.cosh().log(), (step / units)[..., None], -size * at.tanh() * step)

    return linearize


@pytest.mark.parametrize(("units", "size"), [(1, 1), (1e-9, 1e12), (1e9, 1e-12)])
def test_step_control_and_stopping_ignore_units(units, size):
    start = torch.tensor([[3.0], [2.5], [-4.0], [12.0], [torch.nan]], dtype=torch.float64)
    scale = torch.ones(5, dtype=torch.float64)
    solution = newton(log_cosh(units, size), start / units, size * scale)
    assert solution.status.tolist() == [Status.CONVERGED] * 4 + [Status.SINGULAR]
    assert_close(solution.theta[:4] * units, 3, rtol=1e-12)
    assert solution.steps == newton(log_cosh(1, 1), start, scale).steps


def test_a_minimum_at_infinity_is_not_convergence():
    def linearize(theta):
        return Local(theta[..., 0].exp(), -torch.ones_like(theta), theta[..., 0].exp())

    start, scale = torch.zeros(1, dtype=torch.float64), torch.ones((), dtype=torch.float64)
    for patient in (True, False):
        solution = newton(linearize, start, scale, movement=lambda s: s.abs()[0], patient=patient)
        assert solution.status != Status.CONVERGED


def test_no_convergence_is_an_error(df, monkeypatch):
    monkeypatch.setattr(module, "MAX_STEPS", 2)
    with pytest.raises(te.ConvergenceError, match="did not converge after 2 steps"):
        te.fepois("count ~ x1 | unit", df)


def test_rank_is_decided_member_by_member_and_without_units():
    columns = torch.tensor(np.random.default_rng(0).normal(size=(3, 4, 50)))
    columns[1, 2] = 1e-8 * (columns[1, 0] - columns[1, 1])
    columns[2, 1] = 1e8 * columns[2, 0] + columns[2, 3]
    columns[2, 2] *= 1e-30
    basis = orthonormalize(root(columns), rounding_noise(columns.norm(dim=-1)))
    assert basis.kept.int().tolist() == [[1, 1, 1, 1], [1, 1, 0, 1], [1, 1, 1, 0]]


@pytest.mark.parametrize("estimator", [te.feols, te.fepois])
@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "unit"}, {"CRV3": "state"}])
def test_a_cubic_in_calendar_years_is_solved_as_well_as_a_centred_one(df, estimator, vcov):
    df["t"] = df["year"] - 2003
    raw, centred = (
        estimator(f"count ~ x1 + {t} + {t}^2 + {t}^3", df, vcov=vcov) for t in ("year", "t")
    )
    assert_close(raw.tidy().iloc[[1, 4], :2], centred.tidy().iloc[[1, 4], :2], rtol=1e-5)


def test_a_perfect_fit_converges():
    df = pd.DataFrame({"x": np.linspace(-2, 2, 30)})
    assert_close(te.fepois("exp(1 + 2 * x) ~ x", df).coef(), [1, 2], rtol=1e-12)
