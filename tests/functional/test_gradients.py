"""Derivatives through a fit, against finite differences of fits."""

from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchest as te
import torchest.functional as F
from tests.functional.problems import (
    CLUSTER,
    ONE_OF_EACH,
    PROBLEMS,
    UNIT,
    YEAR,
    N,
    draw,
    everything,
)
from tests.support import assert_close, quiet
from torchest.engine.absorb import dense


def along_a_line(function, inputs):
    """`function` of the distance along a fixed direction in every input at once."""
    directions = draw(1)
    return lambda t: function(*(v + t * 0.1 * d for v, d in zip(inputs, directions)))


def tracked(inputs):
    return tuple(tensor.requires_grad_() for tensor in inputs)


def derivative(function, order):
    def differentiated(t):
        t = t if t.requires_grad else t.clone().requires_grad_()
        return torch.autograd.grad(derivative(function, order - 1)(t), t, create_graph=True)[0]

    return differentiated if order else function


def mixed(values):
    return values @ torch.arange(len(values), dtype=values.dtype).cos()


@pytest.mark.parametrize("name", PROBLEMS)
def test_first_and_second_derivatives_of_all_results(name):
    function = along_a_line(lambda *inputs: mixed(everything(name, *inputs)), draw())
    h, zero = 0.02, torch.zeros((), dtype=torch.float64)
    values = torch.stack([function(zero + j * h) for j in range(-2, 3)])
    t = zero.clone().requires_grad_()
    value = function(t)
    (first,) = torch.autograd.grad(value, t, create_graph=True)
    (second,) = torch.autograd.grad(first, t)
    assert value == values[2]
    assert_close(first.detach(), values @ values.new_tensor([1, -8, 0, 8, -1]) / (12 * h), 1e-6)
    assert_close(second, values @ values.new_tensor([-1, 16, -30, 16, -1]) / (12 * h * h), 1e-4)


@pytest.mark.parametrize("name", ["ols", *ONE_OF_EACH])
def test_gradcheck_and_gradgradcheck(name):
    def fit(*inputs):
        result = PROBLEMS[name](*inputs)
        return result.coef, result.vcov(cluster=CLUSTER)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert gradcheck(fit, tracked(draw()), fast_mode=True, atol=1e-7, rtol=1e-5)
        assert gradgradcheck(fit, tracked(draw()), fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("name", ["poisson", "m-estimate"])
def test_third_derivatives(name):
    function = along_a_line(lambda *inputs: mixed(PROBLEMS[name](*inputs).coef), draw())
    second, h = derivative(function, 2), torch.tensor(1e-3, dtype=torch.float64)
    expected = (second(h) - second(-h)) / (2 * h)
    assert_close(derivative(function, 3)(0 * h).detach(), expected.detach(), rtol=1e-5)


@pytest.mark.parametrize("name", ["iv", "poisson"])
@pytest.mark.usefixtures("kernels")
def test_the_iterative_solver_gives_the_same_derivatives(name, monkeypatch):
    def derivatives():
        fit = partial(PROBLEMS[name], effects=[UNIT, YEAR, CLUSTER % 4])
        function = along_a_line(lambda *inputs: fit(*inputs).vcov().sum(), draw())
        zero = torch.zeros((), dtype=torch.float64)
        with torch.device("meta"):
            return [derivative(function, order)(zero).item() for order in (1, 2)]

    expected = derivatives()
    monkeypatch.setattr(dense, "is_affordable", lambda effects: False)
    assert_close(derivatives(), expected, rtol=1e-7)


def test_gradients_reach_a_module_inside_the_function():
    y, x, z, *_ = draw()
    layer = torch.nn.Linear(3, 2, dtype=torch.float64, device="meta").to_empty(device="cpu")
    layer.load_state_dict({"weight": z[:2], "bias": x[0]})
    start = y.new_zeros(2)
    gradients = [
        torch.autograd.grad(mixed(result.coef), layer.weight)[0]
        for result in (
            F.ols(y, layer(z)),
            F.m_estimate(lambda b: (y - layer(z) @ b).square(), start),
            F.gmm(lambda b: layer(z) * (y - layer(z) @ b)[:, None], start),
        )
    ]
    assert_close(gradients[1], gradients[0])
    assert_close(gradients[2], gradients[0])


@pytest.mark.parametrize("name", ["ols", "poisson", "m-estimate"])
def test_influence_is_the_derivative_by_log_weight(name):
    y, x, z, weights, offset = draw()
    result = PROBLEMS[name](y, x, z, weights.requires_grad_(), offset)
    (slope,) = torch.autograd.grad(result.coef[0], weights)
    with torch.no_grad():
        by_cluster = result.influence(cluster=CLUSTER)
        assert_close(result.influence()[:, 0], slope * weights)
        assert_close(by_cluster[3], result.influence()[CLUSTER == 3].sum(0))
        assert_close(by_cluster.T @ by_cluster, result.vcov(cluster=CLUSTER))


def test_a_row_without_weight_has_a_one_sided_derivative():
    y, x, z, weights, offset = draw()
    weights[(UNIT == 0) | (torch.arange(N) == (UNIT == 1).nonzero()[0])] = 0
    fit = partial(PROBLEMS["poisson"], y, x, z, offset=offset)
    (slope,) = torch.autograd.grad(fit(weights.requires_grad_()).coef[0], weights)
    for unit in (0, 1):
        row = int((unit == UNIT).nonzero()[0])
        moved = weights.detach().index_fill(0, torch.tensor(row), 1e-6)
        expected = (fit(moved).coef[0] - fit(weights.detach()).coef[0]) / 1e-6
        assert_close(slope[row], expected, rtol=1e-4, atol=1e-8)


def test_separated_rows_and_collinear_columns_carry_no_gradient():
    y, x, *_ = draw()
    y, rest = y.where(UNIT != 2, 0), UNIT != 2
    wide = torch.cat([x, x.sum(-1, keepdim=True)], -1).requires_grad_()
    with quiet():
        result = F.poisson(y, wide, effects=[UNIT, YEAR])
    (result.coef[0] + result.vcov()[0, 1]).backward()
    narrow = x[rest].requires_grad_()
    result = F.poisson(y[rest], narrow, effects=[UNIT[rest], YEAR[rest]])
    (result.coef[0] + result.vcov()[0, 1]).backward()
    assert_close(wide.grad[rest, :2], narrow.grad)
    assert not wide.grad[~rest].any() and not wide.grad[:, 2].any()


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_failed_member_does_not_spoil_shared_gradients(name):
    y, x, z, weights, offset = draw()
    few = weights * (torch.arange(N) < (0 if name != "iv" else N))
    z = torch.stack([z, z[:, :1].expand(-1, 3)]) if name == "iv" else z[None]
    x.requires_grad_()
    gradients = []
    for count in (2, 1):
        with quiet():
            result = PROBLEMS[name](y, x, z[:count], torch.stack([weights, few])[:count], offset)
            total = result.coef.nansum() + result.vcov().nansum()
        assert result.coef[1:].isnan().all()
        gradients += torch.autograd.grad(total, x)
    assert_close(*gradients)


def test_the_tape_does_not_grow_with_the_solvers_steps():
    y, x, *_ = draw()
    x.requires_grad_()
    steps, nodes = [], []
    for start in (0.0, 8.0):
        result = F.m_estimate(lambda b: (x @ b).exp() - y * (x @ b), y.new_full((2,), start))
        seen, queue = set(), [result.coef.grad_fn]
        while queue:
            if (node := queue.pop()) is not None and node not in seen:
                seen.add(node)
                queue += [following for following, _ in node.next_functions]
        steps.append(result._plain.estimate.steps)
        nodes.append(len(seen))
    assert steps[1] > 4 * steps[0]
    assert nodes[0] == nodes[1]


def test_multiway_clusters():
    y, x, *_ = draw()
    fine = [CLUSTER, torch.arange(N) // 2]
    assert gradcheck(lambda x: F.ols(y, x).vcov(cluster=fine), x.requires_grad_(), fast_mode=True)
    with quiet(), pytest.raises(te.InputError, match="no derivative"):
        F.ols(y, torch.cat([x, x.sin()], -1)).vcov(cluster=[UNIT % 2, YEAR % 2])
