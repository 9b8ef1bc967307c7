"""Whatever tensor a network or a prior reads gets autodiff's gradient, also under torch.func."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch import func, nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

import inrgrad
from inrgrad import INRProjection, TotalVariation
from tests.layer.problems import (
    Wrapped,
    beside,
    dense_prior,
    dense_volume,
    flat,
    gradient,
    model,
    points,
    projector,
    worst_error,
)
from tests.measures import relative_error
from tests.priors.examples import Hessian, dense_sum

A = projector(2)
POINTS = points(A.grid).float()


def exact(inr):
    return INRProjection(inr, A, fraction=1, chunk_size=100)  # several batches


def autodiff(inr):
    return lambda *condition: A(inr(POINTS, *condition).view(A.grid.shape))


def assert_as_autodiff(inr, tensors, before=lambda: None, steps=2):
    for project in [exact(inr)] * steps:
        found = []
        for way in (project, autodiff(inr)):
            before()
            found.append(torch.autograd.grad(way().square().sum(), tensors))
        assert worst_error(*found) < 1e-4


def test_a_free_code_and_a_decoder_that_is_not_registered():
    code, decoder = torch.rand(1, requires_grad=True), model("hash", 3)
    inr = Wrapped(lambda _, x: decoder(beside(x, code)))
    assert_as_autodiff(inr, [code, *decoder.parameters()])


def test_a_fused_network_in_a_list():
    inr = Wrapped(lambda m, x: m.gain * m.parts[0](x), parts=[model("hash", 2)])
    inr.gain = nn.Parameter(torch.tensor(2.0))
    assert_as_autodiff(inr, [inr.gain, *inr.parts[0].parameters()])


def test_a_buffer_that_requires_a_gradient():
    inr = model("fourier", 2)
    assert_as_autodiff(inr, [inr.wave_vectors.requires_grad_(), inr.mlp[0].weight])


def test_a_tensor_in_a_hook_whose_own_hook_fires_once():
    inr, gain, seen = model("user", 2), torch.ones(1, requires_grad=True), []
    inr.register_forward_hook(lambda module, x, values: values * gain)
    (expected,) = torch.autograd.grad(autodiff(inr)().square().sum(), gain)
    gain.register_hook(lambda grad: seen.append(grad) or 3 * grad)
    gain.grad = torch.ones(1)
    exact(inr)().square().sum().backward()
    assert len(seen) == 1
    assert relative_error(gain.grad - 1, 3 * expected) < 1e-4


def test_a_parameter_that_is_also_reached_by_another_name():
    mlp = model("user", 2)
    bias = mlp[0].bias
    inr = Wrapped(lambda m, x: m.mlp(x) * bias[0], mlp=mlp)
    assert_as_autodiff(inr, list(inr.parameters()))


def test_the_outputs_of_a_hypernetwork_beside_its_input():
    code, hyper = torch.randn(2, requires_grad=True), nn.Linear(2, 4)
    inr = Wrapped(lambda m, x: m.mlp(beside(x * m.scale + m.shift, code)), mlp=model("user", 4))

    def modulate():
        inr.scale, inr.shift = (hyper(code) + inr.mlp[0].bias[0]).chunk(2)

    assert_as_autodiff(inr, [code, *hyper.parameters(), *inr.parameters()], modulate)


def test_a_hash_table_that_is_computed():
    inr = model("hash", 2)
    seed = inr.table.detach().requires_grad_()
    del inr.table
    assert_as_autodiff(inr, [seed], lambda: setattr(inr, "table", seed.tanh()))


def test_a_weight_that_the_network_caches_on_its_first_call():
    def forward(m, x):
        if m.cache is None:
            m.cache = m.raw.exp()
        return m.mlp(x * m.cache)

    inr = Wrapped(forward, mlp=model("user", 2), raw=nn.Parameter(torch.zeros(2)), cache=None)
    assert_as_autodiff(inr, list(inr.parameters()), lambda: setattr(inr, "cache", None))


def test_a_computed_tensor_that_the_layer_cannot_reach_is_refused():
    class Scale(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x, gain: x * gain)

    gain = torch.ones((), requires_grad=True).exp()
    with pytest.raises(RuntimeError, match=r"custom autograd function .* condition="):
        exact(Wrapped(lambda m, x: Scale.apply(m.mlp(x), gain), mlp=model("user", 2)))()


def test_a_tensor_that_only_one_voxel_reads_is_not_passed_over():
    gain, corner = torch.ones((), requires_grad=True), POINTS[9 * 23 + 11]

    def forward(m, x):
        there = (x - corner).abs().sum(1, keepdim=True) < 1e-4
        return torch.where(there, gain * m.mlp(x), m.mlp(x)) if there.any() else m.mlp(x)

    z = exact(Wrapped(forward, mlp=model("user", 2)))()
    with pytest.raises(RuntimeError, match=r"reads a tensor of shape \(\) that requires"):
        z.sum().backward()


@pytest.mark.parametrize("cached", ["never", "in forward", "throughout"])
@pytest.mark.parametrize("kind", [parametrizations.weight_norm, parametrizations.spectral_norm])
def test_a_parametrisation_is_computed_once_a_step(kind, cached):
    inr = model("siren", 2)
    kind(inr.mlp[2])
    twin, found = copy.deepcopy(inr), []
    for network, way in ((inr, exact(inr)), (twin, autodiff(twin))):
        with parametrize.cached() if cached == "throughout" else nullcontext():
            with parametrize.cached() if cached == "in forward" else nullcontext():
                loss = way().square().sum()
            found.append(gradient(loss, network))
    assert worst_error(*found) < 1e-4


def test_a_parametrised_network_is_first_used_in_inference_mode():
    inr = model("user", 2)
    parametrizations.weight_norm(inr[2])
    layer = exact(inr)
    with torch.inference_mode():
        assert relative_error(layer(), autodiff(inr)()) < 1e-5
    expected = gradient(autodiff(inr)().sum(), inr)
    assert worst_error(gradient(layer().sum(), inr), expected) < 1e-4


def by_jacrev(m, x):
    jacobian = func.vmap(func.jacrev(lambda point: m.warp(point[None])[0]))(x)
    return m.mlp(x + m.warp(x)) * torch.linalg.det(jacobian + torch.eye(2))[:, None]


def by_autograd(m, x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(m.warp(x)[:, 0].sum(), x, create_graph=True)
    return m.mlp(x) * slope[:, :1]


@pytest.mark.parametrize("warp", ["user", "hash"])
@pytest.mark.parametrize("forward", [by_jacrev, by_autograd])
def test_a_network_that_differentiates_itself(forward, warp):
    inr = Wrapped(forward, warp=model(warp, 2, channels=2), mlp=model("siren", 2))
    inr.double()  # a cell's edge must lie alike for both
    wanted = [next(inr.warp.parameters()), *inr.mlp.parameters()]
    got = torch.autograd.grad(exact(inr)().square().sum(), wanted)
    expected = torch.autograd.grad(A(dense_volume(inr, A.grid)).square().sum(), wanted)
    assert worst_error(got, expected) < 1e-6


def test_a_users_network_under_activation_checkpointing():
    code = torch.rand(1, requires_grad=True)
    inr = Wrapped(lambda m, x: m.mlp(beside(x, code)), mlp=model("user", 3))
    layer, wanted = exact(inr), [code, *inr.parameters()]
    loss = checkpoint(lambda: layer().square().sum(), use_reentrant=False)
    expected = torch.autograd.grad(autodiff(inr)().square().sum(), wanted)
    assert worst_error(torch.autograd.grad(loss, wanted), expected) < 1e-4


class LearnedHessian(Hessian, nn.Module):
    def __init__(self, outer):
        nn.Module.__init__(self)
        self.gain, self.outer = nn.Parameter(torch.tensor(0.7)), outer

    def terms(self, blocks):
        return (self.gain * super().terms(blocks)).log1p() * self.outer()


@pytest.mark.parametrize("path", ["auto", "streamed"])
def test_a_priors_own_tensors(path):
    inr, free = model("hash", 2), torch.tensor(0.2, requires_grad=True)
    computed = free.exp()
    prior = LearnedHessian(lambda: computed)
    wanted = [prior.gain, free, *inr.parameters()]
    _, penalty = INRProjection(inr, A, 1, path=path, chunk_size=100)(prior=prior)
    got = torch.autograd.grad(3 * penalty, wanted, retain_graph=True)
    expected = 3 * dense_sum(prior, dense_volume(inr, A.grid), A.grid)
    assert worst_error(got, torch.autograd.grad(expected, wanted)) < 1e-4


def test_the_numbers_of_total_variation():
    inr, numbers = model("hash", 2), [torch.tensor(x, requires_grad=True) for x in (0.05, 0.3)]
    _, penalty = exact(inr)(prior=TotalVariation(*numbers))
    expected = dense_prior(dense_volume(inr, A.grid), A.grid, *numbers)
    assert worst_error(*(torch.autograd.grad(v, numbers) for v in (penalty, expected))) < 1e-4


def detached(layer):
    return {name: tensor.detach() for name, tensor in layer.named_parameters()}


@pytest.mark.parametrize("prior", [None, TotalVariation(0.1), Hessian()], ids=type)
@pytest.mark.parametrize("name", ["hash", "fourier", "wrapped"])
def test_func_grad_of_a_whole_objective(name, prior):
    inr = model("hash" if name == "wrapped" else name, 2)
    inr = Wrapped(lambda m, x: m.inner(x).exp(), inner=inr) if name == "wrapped" else inr
    layer, loss = exact(inr), inrgrad.FilteredLeastSquares(A.geometry)
    y = torch.rand(A.projection_shape)

    def objective(parameters):
        views = torch.arange(3) * 2
        outputs = func.functional_call(layer, parameters, (views,), {"prior": prior})
        z, penalty = outputs if prior else (outputs, 0)
        return loss(z, y[views], views) + penalty

    got = [func.grad(objective)(detached(layer)) for _ in range(2)]
    expected = gradient(objective({}), inr)
    assert all(worst_error(each.values(), expected) < 1e-5 for each in got)


@pytest.mark.parametrize("how", ["condition", "closure", "computed", "times"])
def test_func_grad_vjp_and_jacrev_by_a_code(how):
    held, mlp = {}, model("user", 3)
    inr = Wrapped(lambda m, x, *c: m.mlp(beside(x, c[0] if c else held["code"])), mlp=mlp)
    layer, code = exact(mlp if how == "times" else inr), torch.tensor([0.3])

    def through_layer(code):
        held["code"] = 1 * code if how == "computed" else code
        arguments = {"condition": {"condition": code}, "times": {"times": code.expand(7)}}
        return layer(**arguments.get(how, {}))[:3].square().sum(1)

    expected = torch.autograd.functional.jacobian(
        lambda code: autodiff(inr)(code)[:3].square().sum(1), code
    )
    assert relative_error(func.jacrev(through_layer)(code), expected) < 1e-4
    assert relative_error(func.grad(lambda c: through_layer(c)[1])(code), expected[1]) < 1e-4
    assert (
        relative_error(func.vjp(through_layer, code)[1](torch.ones(3))[0], expected.sum(0)) < 1e-4
    )


def test_func_grad_with_buffers_and_a_parametrisation():
    inr = model("fourier", 2)
    parametrizations.weight_norm(inr.mlp[0])
    layer = exact(inr)

    def objective(parameters):
        buffers = {name: 1 * buffer for name, buffer in layer.named_buffers()}
        return func.functional_call(layer, parameters | buffers, ()).square().sum()

    got = flat(func.grad(objective)(detached(layer)).values())
    assert relative_error(got, flat(gradient(autodiff(inr)().square().sum(), inr))) < 1e-4


def test_other_transforms_are_refused_by_name():
    layer = exact(Wrapped(lambda m, x, c: m.mlp(beside(x, c)), mlp=model("user", 3)))

    def energy(code):
        return layer(condition=code).square().sum()

    with pytest.raises(RuntimeError, match=r"cannot run under torch\.func's vmap"):
        func.vmap(energy)(torch.rand(2, 1))
    with pytest.raises(RuntimeError, match=r"cannot run under torch\.func's jvp"):
        func.jvp(energy, (torch.rand(1),), (torch.rand(1),))
    with pytest.raises(RuntimeError, match="no second derivative"):
        func.grad(lambda code: func.grad(energy)(code).sum())(torch.rand(1))
