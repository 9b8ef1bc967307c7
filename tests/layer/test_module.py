"""The layer behaves like any other module."""

import copy
import io
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

from inrgrad import INRProjection, TotalVariation
from tests.layer.problems import dense_volume, gradient, model, projector, worst_error
from tests.measures import relative_error

A = projector(2)


def exact(inr):
    return INRProjection(inr, A, fraction=1, chunk_size=100)  # several batches


def energy(inr, call=None):
    return A(dense_volume(inr, A.grid, call)).square().sum()


@pytest.fixture
def inr(device):
    return model("user", 2).to(device)


def test_autograd_grad_leaves_grad_alone_and_backward_accumulates(inr):
    layer, expected = exact(inr), gradient(energy(inr), inr)
    (bias,) = torch.autograd.grad(layer().square().sum(), inr[0].bias)
    assert relative_error(bias, expected[1]) < 1e-4
    assert all(p.grad is None for p in inr.parameters())
    loss = layer().square().sum()
    loss.backward(retain_graph=True)
    loss.backward()
    layer().square().sum().backward()
    assert worst_error([p.grad / 3 for p in inr.parameters()], expected) < 1e-4
    with pytest.raises(RuntimeError, match="second time"):
        loss.backward()


def test_two_forward_passes_before_one_backward(inr):
    layer = exact(inr)
    first, second = layer([0, 1]), layer([2, 3])
    z = A(dense_volume(inr, A.grid))
    expected = gradient((z[:2] * z[2:4]).sum(), inr)
    assert worst_error(gradient((first * second).sum(), inr), expected) < 1e-4


def test_frozen_and_unused_parameters_get_no_gradient(inr):
    layer = exact(inr)
    layer()
    inr[0].weight.requires_grad_(False)
    inr.spare = nn.Parameter(inr[0].bias.detach().clone())
    (expected,) = torch.autograd.grad(energy(inr), inr[2].weight)
    layer().square().sum().backward()
    assert inr[0].weight.grad is None
    assert inr.spare.grad is None
    assert relative_error(inr[2].weight.grad, expected) < 1e-4
    inr[0].requires_grad_(False)
    inr[2].requires_grad_(False)
    layer().sum().backward()
    assert inr.spare.grad is None
    assert not exact(inr.requires_grad_(False))().requires_grad


class Sum(nn.Module):
    """Autograd gives `a` and `b` one tensor as their gradient, and `twice` is tied to `a`."""

    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Parameter(torch.randn(2)), nn.Parameter(torch.randn(2))
        self.twice = self.a
        self.table = nn.Embedding(10, 1, sparse=True)

    def forward(self, x):
        return (x @ (self.a + self.b)) * (x @ self.twice) + self.table((x[:, 0] * 9).long())[:, 0]


def test_tied_aliased_and_sparse_parameters(device):
    inr = Sum().to(device)
    got, expected = gradient(exact(inr)().square().sum(), inr), gradient(energy(inr), inr)
    assert got[2].is_sparse
    assert worst_error(*([g.to_dense() for g in grads] for grads in (got, expected))) < 1e-4


def test_a_hook_on_a_parameter_fires_once(inr):
    expected, seen = gradient(energy(inr), inr)[0], []
    inr[0].weight.register_hook(seen.append)
    exact(inr)().square().sum().backward()
    assert len(seen) == 1
    assert relative_error(seen[0], expected) < 1e-4


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["scripted", "parametrized", "lazy"])
def test_other_kinds_of_module(inr, kind):
    if kind == "scripted":
        inr = torch.jit.script(inr)
    elif kind == "parametrized":
        nn.utils.parametrizations.weight_norm(inr[0])
    else:
        inr[2] = nn.LazyLinear(1, device=inr[0].weight.device)
    got = gradient(exact(inr)().square().sum(), inr)
    assert worst_error(got, gradient(energy(inr), inr)) < 1e-4


def test_parameters_and_buffers_from_functional_call(device):
    inr = model("fourier", 2).to(device)
    code = torch.ones(24, device=device, requires_grad=True)

    def tensors(prefix):
        return {f"{prefix}mlp.0.bias": code.sin(), f"{prefix}wave_vectors": inr.wave_vectors / 2}

    expected = energy(inr, lambda x: functional_call(inr, tensors(""), x))
    got = functional_call(exact(inr), tensors("inr."), ()).square().sum()
    assert worst_error(*(torch.autograd.grad(loss, code) for loss in (got, expected))) < 1e-4


def test_activation_checkpointing(inr):
    layer = exact(inr)
    loss = checkpoint(lambda: layer().square().sum(), use_reentrant=False)
    assert worst_error(gradient(loss, inr), gradient(energy(inr), inr)) < 1e-4


def test_the_results_may_be_changed_in_place(inr):
    z, x, penalty = exact(inr)(return_volume=True, prior=TotalVariation(0.1))
    got = gradient(z.mul_(2).sum() + x.mul_(3).sum() + penalty, inr)
    z, x, penalty = exact(inr)(return_volume=True, prior=TotalVariation(0.1))
    assert worst_error(got, gradient(2 * z.sum() + 3 * x.sum() + penalty, inr)) < 1e-5


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_a_graph_and_then_with_one(inr, mode):
    layer, state = exact(inr), torch.get_rng_state()
    with mode():
        z = layer()
        assert torch.equal(torch.get_rng_state(), state)
        layer(prior=TotalVariation())
    assert not z.requires_grad
    assert not layer.volume().requires_grad
    z, _ = layer(prior=TotalVariation())
    assert worst_error(gradient(z.square().sum(), inr), gradient(energy(inr), inr)) < 1e-4


def test_it_follows_to(device):
    layer = exact(model("hash", 2))
    before = layer()
    after = layer.to(device, torch.float64)()
    assert (after.device.type, after.dtype) == (device.type, torch.float64)
    assert relative_error(after, before) < 1e-5
    assert layer.to("cpu", torch.float32)().dtype == torch.float32


def test_the_state_dict_is_the_inrs(inr):
    layer, other = exact(inr), exact(copy.deepcopy(inr))
    assert list(layer.state_dict()) == [f"inr.{name}" for name in inr.state_dict()]
    nn.init.zeros_(other.inr[2].weight)
    assert relative_error(other(), layer()) > 0.01
    other.load_state_dict(layer.state_dict())
    assert relative_error(other(), layer()) < 1e-6


def pickled(layer):
    file = io.BytesIO()
    torch.save(layer, file)
    file.seek(0)
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_a_copy_draws_the_same_samples_for_its_own_parameters(inr, duplicate):
    layer = INRProjection(inr, A, seed=4)
    layer(prior=TotalVariation())
    other = duplicate(layer)
    other().sum().backward()
    assert all(p.grad is None for p in inr.parameters())
    assert worst_error([p.grad for p in other.parameters()], gradient(layer().sum(), inr)) < 1e-6


@pytest.mark.parametrize("fused", [False, True])
def test_changing_a_parameter_before_backward_raises(inr, device, fused):
    if fused and device.type != "cpu":
        pytest.skip("a fused optimiser does not tell autograd, and a GPU's values are not read")
    layer = exact(inr)
    layer().sum().backward()
    z = layer()
    torch.optim.Adam(inr.parameters(), fused=fused).step()
    with pytest.raises(RuntimeError, match=r"inplace operation|changed"):
        z.sum().backward()


def test_a_second_derivative_raises(inr):
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(exact(inr)().sum(), inr[0].bias, create_graph=True)


def test_a_failure_in_backward_leaves_the_module_as_it_was(inr):
    z, before = exact(inr)(), list(inr.parameters())
    inr.register_forward_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        z.sum().backward()
    assert all(a is b for a, b in zip(inr.parameters(), before, strict=True))


class Noise(nn.Module):
    def forward(self, x):
        return x + self.training * x.new_tensor(np.random.rand(*x.shape))


class Centring(nn.Module):
    def forward(self, x):
        return x - x.mean(0) if self.training else x


@pytest.mark.parametrize(
    ("part", "why"),
    [
        (nn.BatchNorm1d(16), "batch statistics in '1'"),
        (Noise(), "at random"),
        (Centring(), "in another batch"),
    ],
)
def test_an_inr_that_does_not_repeat_itself_gets_a_warning(inr, device, part, why):
    layer = exact(inr.insert(1, part.train().to(device)))
    with pytest.warns(UserWarning, match=why) as caught:
        layer()
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layer.eval()().sum().backward()
