"""Separated rows against a linear program, on small designs that are full of them."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
import torchest.functional as F
from benchmarks.reference.effects import with_dummies
from benchmarks.reference.separation import separated_rows
from tests.support import assert_close, quiet


def sparse_design(seed, binary):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(12, 70), rng.integers(1, 5)
    x = rng.integers(-2, 3, (n, k)) * (rng.random((n, k)) < rng.uniform(0.1, 0.9, k))
    x = x * (rng.lognormal(size=(n, k)) if seed % 2 else 1.0)
    effects = [rng.integers(0, rng.integers(2, 12), n) for _ in range(rng.integers(0, 4))]
    y = rng.poisson(np.exp(rng.uniform(-1.5, 0) + 0.3 * np.clip(x[:, 0], -3, 3))).astype(float)
    y[0] = 1
    return np.minimum(y, 1) if binary else y, x @ rng.integers(-1, 3, (k, k)), effects


def check_against_program(seed, family):
    binary = family in ("logit", "probit")
    y, x, effects = sparse_design(seed, binary)
    side = (y == 1) * binary - (y == 0).astype(int)
    expected = separated_rows(with_dummies(x, effects or [np.zeros(len(y))]), side)
    df = pd.DataFrame({"y": y} | {f"x{j}": v for j, v in enumerate(x.T)})
    df = df.assign(**{f"id{j}": ids for j, ids in enumerate(effects)})
    formula = f"y ~ {' + '.join(df.filter(like='x'))} | {' + '.join(df.filter(like='id')) or 0}"
    options = {"family": family, "fixef_rm": "none", "vcov": "iid"}
    options |= {"dispersion": 0.5} if family == "negative_binomial" else {}
    if expected.all():
        with pytest.raises(te.InputError, match=r"No rows are left.*separated"):
            te.feglm(formula, df, **options)
        return
    with quiet():
        fit = te.feglm(formula, df, **options)
    assert list(fit.dropped.rows.get("separated", [])) == list(np.flatnonzero(expected))


@pytest.mark.parametrize("family", ["poisson", "logit", "probit", "negative_binomial"])
@pytest.mark.parametrize("seed", range(25))
def test_drops_what_the_linear_program_flags(seed, family):
    check_against_program(seed, family)


def test_a_separating_regressor_is_dropped_with_its_rows(df):
    flagged = (df["count"] == 0) & (df["row"] % 2 == 0)
    df["mixed"] = df["x2"] + flagged * df["weight"] + df["unit"]
    with pytest.warns(te.TorchestWarning) as caught:
        fit = te.fepois("count ~ x1 + x2 + mixed | unit + year", df, weights="weight")
    assert f"{flagged.sum()} separated" in str(caught[0].message)
    assert fit.dropped.columns == ("mixed",)
    clean = te.fepois("count ~ x1 + x2 | unit + year", df[~flagged], weights="weight")
    assert_close(fit.tidy(), clean.tidy())


def test_a_separated_level_is_reported_and_not_predicted(df):
    df.loc[df["kind"] == "c", "count"] = 0
    with pytest.warns(te.TorchestWarning, match=r"kind\[T.c\]"):
        fit = te.fepois("count ~ x1 + kind", df)
    assert fit.dropped.columns == ("kind[T.c]",)
    with pytest.warns(te.TorchestWarning, match="did not estimate"):
        assert (fit.predict(df).isna() == (df["kind"] == "c")).all()


def test_tiny_means_are_not_separation():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"small": np.arange(400) % 2, "x": rng.normal(size=400)})
    df["y"] = rng.poisson(np.exp(df["x"])) * np.where(df["small"], 1e-3, 1e9)
    fit = te.fepois("y ~ small", df)
    means = df.groupby("small")["y"].mean()
    assert not fit.dropped.rows
    assert_close(fit.coef()["small"], np.log(means[1] / means[0]))


def test_each_member_of_a_batch_has_its_own_separated_rows(df):
    x = torch.tensor(df[["x1", "x2"]].to_numpy())
    rare = torch.tensor((df["row"] % 20 == 0).to_numpy())
    x, unit = torch.cat([x, rare[:, None]], 1), torch.tensor(df["unit"].to_numpy())
    y = torch.tensor(df["count"].to_numpy())
    with pytest.warns(te.TorchestWarning, match=r"\[2\]"):
        batch = F.poisson(torch.stack([y, y * ~rare]), x, effects=unit)
    assert batch.converged.all()
    assert torch.equal(batch.separated, torch.stack([torch.zeros_like(rare), rare]))
    assert_close(batch.coef[0], F.poisson(y, x, effects=unit).coef)
    assert_close(batch.coef[1, :2], F.poisson(y[~rare], x[~rare, :2], effects=unit[~rare]).coef)
    assert batch.coef[1, 2].isnan()
