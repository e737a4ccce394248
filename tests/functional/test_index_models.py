import pytest
import torch

import torchest as te
import torchest.functional as F
from tests.support import PLAIN, assert_close, panel

DF = panel().sample(frac=1, random_state=0)


def column(names):
    return torch.tensor(DF[names].to_numpy())


X, Z = column(["x1", "d1"]), column(["x1", "z1", "z2"])
EFFECTS = [column("year"), -5 * column("unit")]
CALLS = {
    "ols": (F.ols, "linear", te.feols, "x1 + d1 | year + unit", {}),
    "iv": (
        lambda y, x, **k: F.iv(y, x, Z, **k),
        "linear",
        te.feols,
        "x1 | year + unit | d1 ~ z1 + z2",
        {},
    ),
    "poisson": (F.poisson, "count", te.fepois, "x1 + d1 | year + unit", {}),
    "gamma": (F.glm, "positive", te.feglm, "x1 + d1 | year + unit", {"family": "gamma"}),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("kernels")
def test_equals_the_frame_interface(name):
    estimator, outcome, frame_estimator, formula, options = CALLS[name]
    y, weights, offset, state = (column(c) for c in (outcome, "weight", "exposure", "state"))
    fit = frame_estimator(
        f"{outcome} ~ {formula}", DF, weights="weight", offset="exposure", ssc=PLAIN, **options
    )
    with torch.device("meta"):
        result = estimator(
            y, X, effects=EFFECTS, weights=weights / weights.mean(), offset=offset, **options
        )
        found = [result.coef, result.vcov(), result.vcov(cluster=state), result.vcov(kind="iid")]
    assert result.converged
    assert_close(found[0], fit.coef())
    assert_close(found[1], fit.with_vcov("HC0").vcov())
    assert_close(found[2], fit.with_vcov({"CRV1": "state"}).vcov())
    assert_close(
        found[3], fit.with_vcov("iid", ssc=PLAIN if name == "poisson" else te.ssc()).vcov()
    )


@pytest.mark.parametrize("effects", [None, EFFECTS], ids=["pooled", "effects"])
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("kernels")
def test_batch_dimensions_broadcast(name, effects):
    estimator, outcome, _, _, options = CALLS[name]
    y = torch.stack([column(outcome), column(outcome).roll(1)])[:, None]
    x, weights = (
        torch.stack([X, X.sin(), 3 * X]),
        torch.stack([column("weight"), column("frequency")]),
    )
    batch = estimator(y, x, effects=effects, weights=weights[:, None], **options)
    assert batch.coef.shape == (2, 3, 2)
    assert batch.converged.all()
    for i, j in ((0, 0), (1, 1), (0, 2)):
        single = estimator(y[i, 0], x[j], effects=effects, weights=weights[i], **options)
        assert_close(batch.coef[i, j], single.coef)
        assert_close(batch.vcov(cluster=EFFECTS[1])[i, j], single.vcov(cluster=EFFECTS[1]))
        assert_close(batch.vcov()[i, j], single.vcov())


def test_a_failed_member_is_flagged_and_a_failed_fit_raises():
    y, z = column("linear"), torch.stack([Z, Z[:, :1].expand(-1, 3)])
    batch = F.iv(y, X, z)
    assert batch.converged.tolist() == [True, False]
    assert batch.coef[1].isnan().all()
    with pytest.raises(te.InputError, match="not identified"):
        F.iv(y, X, z[1])


def test_dtype_follows_x_and_inputs_are_untouched():
    y, x = column("count").long(), X.float()
    before = x.clone()
    with torch.inference_mode():
        result = F.glm(y, x, family="negative_binomial", dispersion=1.0, effects=EFFECTS)
    assert result.coef.dtype == result.vcov().dtype == torch.float32
    assert torch.equal(x, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": column("count")[1:]}, "y must have shape"),
        ({"y": -column("count")}, "y must be nonnegative"),
        ({"y": DF["count"]}, "y must be a real tensor"),
        ({"y": 0 * column("count"), "effects": EFFECTS}, "No rows are left"),
        ({"x": X[:, 0]}, r"x must have shape \[..., n, k\]"),
        ({"x": X / 0}, "x has NaN or infinite"),
        ({"weights": column("x1")}, "weights has negative"),
        ({"effects": column("x1")}, "effects must be an integer"),
        ({"x": X.expand(2, -1, -1), "weights": column("weight").expand(3, -1)}, "do not broadcast"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(te.InputError, match=message):
        F.poisson(**{"y": column("count"), "x": X} | change)
