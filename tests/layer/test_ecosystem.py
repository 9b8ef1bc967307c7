"""The compiler, mixed precision and channels, each against autodiff."""

import pytest
import torch
from torch import nn

import inrgrad
from inrgrad import INRProjection, TotalVariation
from tests import tcnn_stand_in
from tests.layer.problems import (
    data_for,
    dense_prior,
    dense_volume,
    flat,
    gradient,
    model,
    projector,
    worst_error,
)
from tests.measures import relative_error

A = projector(2)
FLS = inrgrad.FilteredLeastSquares(A.geometry)


@pytest.fixture
def graphs():
    """A backend that traces forward and backward, and the list of what it was given."""
    from torch._dynamo.backends.debugging import aot_eager

    def backend(graph, inputs):
        backend.seen.append(graph)
        return aot_eager(graph, inputs)

    backend.seen = []
    torch.compiler.reset()
    return backend


def test_a_compiled_step_trains_as_autodiff_does(device, graphs):
    y, prior = data_for(A, device), TotalVariation(0.1)
    inr, reference = (model("hash", 2).to(device) for _ in range(2))
    layer = INRProjection(inr, A, 1)
    optimizers = [torch.optim.SGD(m.parameters(), 1e-5) for m in (inr, reference)]
    start = flat(inr.parameters())

    @torch.compile(backend=graphs)
    def step():
        optimizers[0].zero_grad()
        z, penalty = layer(prior=prior)
        (FLS(z.tanh(), y) + 0.3 * penalty).backward()
        optimizers[0].step()

    counts = []
    for _ in range(4):
        step()
        counts.append(len(graphs.seen))
        optimizers[1].zero_grad()
        x = dense_volume(reference, A.grid)
        (FLS(A(x).tanh(), y) + 0.3 * dense_prior(x, A.grid, 0.1)).backward()
        optimizers[1].step()
        assert worst_error(*([p.grad for p in m.parameters()] for m in (inr, reference))) < 1e-4
    assert not torch.equal(flat(inr.parameters()), start)
    assert 0 < counts[1] == counts[-1], "later steps must not compile again"


@pytest.mark.parametrize("name", ["hash", "user"])
def test_a_compiled_inr(device, graphs, name):
    inr, y = model(name, 2).to(device), data_for(A, device)
    expected = gradient(FLS(A(dense_volume(inr, A.grid)), y), inr)
    layer, counts = INRProjection(torch.compile(inr, backend=graphs), A, 1), []
    for _ in range(3):
        assert worst_error(gradient(FLS(layer(), y), inr), expected) < 1e-4
        counts.append(len(graphs.seen))
    assert 0 < counts[0] == counts[-1], "later steps must not compile again"


def autocast_reference(inr, y, dtype):
    def call(x):
        with torch.autocast(x.device.type, dtype):
            return inr(x)

    z = A(dense_volume(inr, A.grid, call))
    return z, gradient(FLS(z, y), inr)


@pytest.mark.parametrize("name", ["hash", "siren", "fourier", "user"])
@pytest.mark.parametrize("how", ["autocast", "option"])
def test_bfloat16(device, name, how):
    inr, y = model(name, 2).to(device), data_for(A, device)
    expected_z, expected = autocast_reference(inr, y, torch.bfloat16)
    layer = INRProjection(inr, A, 1, precision="bfloat16" if how == "option" else "float32")
    with torch.autocast(device.type, torch.bfloat16, enabled=how == "autocast"):
        z = layer()
    assert z.dtype == torch.float32
    assert relative_error(z, expected_z) < 1e-4
    assert relative_error(flat(gradient(FLS(z, y), inr)), flat(expected)) < 5e-3


@pytest.mark.parametrize("forward", [False, True])
def test_backward_runs_in_the_precision_of_the_forward_pass(device, forward):
    inr, types = model("user", 2).to(device), []
    with torch.autocast(device.type, torch.bfloat16, enabled=forward):
        z = INRProjection(inr, A)()
    inr.register_forward_hook(lambda module, x, values: types.append(values.dtype))
    with torch.autocast(device.type, torch.bfloat16, enabled=not forward):
        z.sum().backward()
    assert set(types) == {torch.bfloat16 if forward else torch.float32}


def test_float16_with_a_grad_scaler(device):
    inr, y = model("user", 2).to(device), data_for(A, device)
    layer = INRProjection(inr, A, 1, chunk_size=100)
    expected = gradient(FLS(A(dense_volume(inr, A.grid)), y), inr)
    optimizer, scaler = torch.optim.SGD(inr.parameters(), 1e-3), torch.amp.GradScaler(device.type)

    def change(factor):
        before = flat(inr.parameters())
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.float16):
            loss = FLS(layer(), y) * factor
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        return flat(inr.parameters()) - before

    assert not change(1e38).any()
    assert scaler.get_scale() == 2**15
    assert relative_error(change(1), -1e-3 * flat(expected)) < 5e-3


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_a_float16_network_gets_weights_that_neither_overflow_nor_vanish(device, scale):
    inr = tcnn_stand_in.NetworkWithInputEncoding(2, 1, {}, {}).to(device)
    y = scale * data_for(A, device)
    expected = gradient((A(dense_volume(inr, A.grid, inr.exact)) * y).sum(), inr)
    z = INRProjection(inr, A, 1, chunk_size=100)()
    assert worst_error(gradient((z * y).sum(), inr), expected) < 2e-3


@pytest.mark.parametrize("path", ["auto", "streamed", "dense"])
@pytest.mark.parametrize(("ndim", "name"), [(2, "hash"), (3, "user")])
def test_each_channel_has_its_own_projections(device, ndim, name, path):
    A, inr = projector(ndim), model(name, ndim, channels=3).to(device)
    spectrum = torch.rand(3, *[1] * ndim, device=device)

    def loss(z, penalty):
        return (spectrum * (-0.05 * z).exp()).sum(0).log().square().sum() + 0.01 * penalty

    layer, x = INRProjection(inr, A, 1, path=path), dense_volume(inr, A.grid)
    z, penalty = layer(prior=TotalVariation(0.1))
    assert z.shape == (3, *A.projection_shape)
    assert relative_error(z, A(x)) < 1e-5
    assert relative_error(layer.volume(), x) < 1e-5
    expected = gradient(loss(A(x), dense_prior(x, A.grid, 0.1)), inr)
    assert worst_error(gradient(loss(z, penalty), inr), expected) < 1e-4


def test_channels_of_the_volume_and_learnt_parts_after_the_layer(device):
    inr = model("user", 2, channels=2).to(device)
    mixing = nn.Linear(2, 1).to(device)
    both = nn.ModuleList([inr, mixing])

    def loss(z, x):
        return mixing(z.movedim(0, -1)).square().sum() + (x[0] * x[1]).sum()

    x = dense_volume(inr, A.grid)
    got = gradient(loss(*INRProjection(inr, A, 1)(return_volume=True)), both)
    assert worst_error(got, gradient(loss(A(x), x), both)) < 1e-4
