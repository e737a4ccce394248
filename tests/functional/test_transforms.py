"""A fit under torch.func, torch.compile, autocast and the modes without gradients."""

from functools import partial

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap

import torchest as te
import torchest.functional as F
from tests.functional.problems import CLUSTER, ONE_OF_EACH, PROBLEMS, UNIT, YEAR, draw, everything
from tests.support import assert_close

# Torch warns about its own use of TorchScript when it first loads forward mode.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
each = pytest.mark.parametrize("name", ONE_OF_EACH)


def stacked(count=3):
    return [torch.stack(parts) for parts in zip(*map(draw, range(count)))]


def summary(name, *inputs):
    result = PROBLEMS[name](*inputs)
    return result.coef[0] + 30 * result.vcov(cluster=CLUSTER)[0, 1]


def by_backward(name, inputs, position):
    inputs = [tensor.clone() for tensor in inputs]
    inputs[position].requires_grad_()
    return torch.autograd.grad(summary(name, *inputs), inputs[position])[0]


@each
@pytest.mark.parametrize(
    "dims", [(0, 0, 0, 0, 0), (None, 0, None, None, None), (None, None, None, 0, None)]
)
def test_vmap_equals_a_loop(name, dims):
    inputs = [v if dim == 0 else v[0] for v, dim in zip(stacked(2), dims)]
    found = vmap(partial(everything, name), dims)(*inputs)
    for j in range(2):
        member = [v[j] if dim == 0 else v for v, dim in zip(inputs, dims)]
        assert_close(found[j], everything(name, *member), rtol=1e-7, atol=1e-10)


@each
def test_nested_vmap_around_a_batch(name):
    y, x, z, weights, offset = stacked()

    def coef(y, offset):
        return PROBLEMS[name](y, x[0], z[0], weights, offset).coef

    found = vmap(vmap(coef, (None, 1)), (0, None))(y[:2], offset.T)
    assert found.shape == (2, 3, 3, 2)
    expected = PROBLEMS[name](y[1], x[0], z[0], weights[0], offset[2]).coef
    assert_close(found[1, 2, 0], expected, rtol=1e-7)


@each
def test_grad_composes_with_vmap_in_both_orders(name):
    inputs, function = stacked(2), partial(summary, name)
    expected = by_backward(name, [v[1] for v in inputs], 1)
    assert_close(vmap(grad(function, 1))(*inputs)[1], expected, rtol=1e-6)
    assert_close(grad(lambda *v: vmap(function)(*v).sum(), 1)(*inputs)[1], expected, rtol=1e-6)
    vmap(function)(inputs[0], inputs[1].requires_grad_(), *inputs[2:]).sum().backward()
    assert_close(inputs[1].grad[1], expected, rtol=1e-6)


@each
def test_jacobians_in_both_modes(name):
    y, x, z, weights, offset = draw()

    def coef(weights):
        return PROBLEMS[name](y, x, z, weights, offset).coef

    expected = torch.autograd.functional.jacobian(coef, weights)
    assert_close(jacrev(coef)(weights), expected)
    assert_close(jacfwd(coef)(weights), expected)


@pytest.mark.parametrize("name", ["iv", "poisson"])
def test_forward_mode_with_effects(name):
    y, x, z, weights, offset = draw()

    def coef(t):
        return PROBLEMS[name](y, x + t * z[:, 1:], z, weights + t * y, offset).coef[0]

    zero = y.new_zeros(())
    with forward_ad.dual_level():
        assert_close(
            forward_ad.unpack_dual(coef(forward_ad.make_dual(zero, zero + 1))).tangent,
            grad(coef)(zero),
        )
    expected = grad(grad(coef))(zero)
    assert_close(hessian(coef)(zero), expected)
    assert_close(jacrev(jacfwd(coef))(zero), expected)
    assert_close(jacfwd(jacfwd(coef))(zero), expected)


def test_grad_by_a_modules_parameters():
    y, _, z, *_ = draw()
    layer = torch.nn.Linear(3, 2, bias=False, device="meta")

    def coef(parameters):
        def loss(b):
            return (y - functional_call(layer, parameters, z) @ b).square()

        return F.m_estimate(loss, y.new_zeros(2)).coef[0]

    expected = grad(lambda weight: F.ols(y, z @ weight.T).coef[0])(z[:2])
    assert_close(grad(coef)({"weight": z[:2]})["weight"], expected)


def test_a_function_may_use_transforms_of_its_own():
    y, x, *_ = stacked(2)

    def by_rows(y, x):
        def loss(b):
            return vmap(lambda outcome, row: (outcome - row @ b) ** 2)(y, x)

        return F.m_estimate(loss, y.new_zeros(2)).coef[0]

    def by_slopes(y, x, copy=torch.clone):
        def moments(b):
            return grad(lambda at: (at - x @ b).square().sum())(copy(y))

        return F.gmm(moments, y.new_zeros(2), instruments=x).coef[0]

    expected = vmap(grad(lambda y, x: F.ols(y, x).coef[0], 1))(y, x)
    assert_close(vmap(grad(by_rows, 1))(y, x), expected)
    assert_close(vmap(grad(by_slopes, 1))(y, x), expected)
    with pytest.raises(te.InputError, match="Pass a clone"):
        vmap(partial(by_slopes, copy=lambda y: y))(y, x)


def test_ids_cannot_be_mapped():
    y, x, *_ = draw()
    with pytest.raises(te.InputError, match="vmap cannot map"):
        vmap(lambda ids: F.ols(y, x, effects=ids).coef)(torch.stack([UNIT, YEAR]))


# The compiler warns itself when it resumes after any graph break.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("name", ["poisson", "m-estimate"])
def test_inside_a_compiled_model(name):
    y, x, z, weights, offset = draw()

    def model(x):
        return summary(name, y, x.tanh(), z, weights, offset).square()

    compiled = torch.compile(model, backend="aot_eager")
    found = torch.autograd.grad(compiled(x.requires_grad_()), x)[0]
    assert_close(found, torch.autograd.grad(model(x), x)[0])


@each
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(name, mode):
    expected = everything(name, *draw())
    with mode():
        y, x, *others = draw()
        found = everything(name, y.requires_grad_(), x, *others)
    assert not found.requires_grad
    assert_close(found, expected, rtol=0, atol=0)


@each
def test_autocast_does_not_lower_the_fit(name):
    inputs = [tensor.float() for tensor in draw()]
    inputs[1].requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        found = summary(name, *inputs)
    assert found == summary(name, *inputs)
    (slope,) = torch.autograd.grad(found, inputs[1])
    assert_close(slope, by_backward(name, draw(), 1), rtol=1e-3, atol=1e-4)
