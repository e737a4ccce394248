"""An nn.Module as the mean of each estimator that takes one."""

import pickle
from functools import partial

import pytest
import torch

import torchest as te
from tests.support import assert_close, quiet

PANEL = {"panel": ("unit", "year")}
ESTIMATORS = {
    "qmle": partial(te.qmle, "count ~ 0 + x1 + x2", family="poisson"),
    "clp": partial(te.clp, "count ~ x1 + x2 | unit + year", method="minchi2"),
    "panel_gmm": partial(te.panel_gmm, "count ~ x1 + x2", collapse=True, max_lag=2, **PANEL),
}


def network(columns=2):
    """Softplus of an index, with a frozen bias and a layer that is idle in evaluation mode."""
    linear = torch.nn.Linear(columns, 1, device="meta").to_empty(device="cpu")
    torch.nn.init.constant_(linear.weight, 0.25)
    torch.nn.init.ones_(linear.bias.requires_grad_(False))
    return torch.nn.Sequential(linear, torch.nn.Dropout(), torch.nn.Softplus())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_module_equals_the_same_function(df, name):
    module, estimator = network(), ESTIMATORS[name]
    with quiet():
        fit = estimator(df, mean=module)
        expected = estimator(
            df,
            mean=lambda x, theta: torch.nn.functional.softplus(1 + x @ theta),
            start={"x1": 0.25, "x2": 0.25},
        )
        draws = [f.bootstrap(2, seed=0).draws for f in (pickle.loads(pickle.dumps(fit)), expected)]
    assert list(fit.coef().index) == ["0.weight[0,0]", "0.weight[0,1]"]
    assert_close(fit.tidy(), expected.tidy())
    assert_close(*draws)
    assert module.training and (module[0].weight == 0.25).all()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_bad_modules(df, name):
    with pytest.raises(te.InputError, match="failed on x of shape"):
        ESTIMATORS[name](df, mean=network(3))
    with pytest.raises(te.InputError, match="no trainable parameter"):
        ESTIMATORS[name](df, mean=network().requires_grad_(False))
