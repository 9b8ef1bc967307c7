"""The bound and its gradient, against autodiff on the whole volume."""

import copy

import pytest
import torch
from torch import nn

import inrgrad
from inrgrad import FilteredLeastSquares, INRProjection, LeastSquares, Surrogate, TotalVariation
from inrgrad.kernels.native import NativeKernels
from inrgrad.kernels.pages import Recycler
from tests.layer.problems import (
    Voxels,
    Wrapped,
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
from tests.priors.examples import Hessian, dense_sum


def nudge(inr):
    torch.manual_seed(4)
    for parameter in inr.parameters():
        parameter.data += (
            0.03 * (parameter.std() if parameter.numel() > 1 else 1) * torch.randn_like(parameter)
        )


def moved_bound(surrogate, A, y, loss, views=None):
    """Update, move the INR, and return the bound from its definition, with the volume."""
    inr = surrogate.layer.inr
    before = dense_volume(inr, A.grid).detach().requires_grad_()
    value = loss(A(before, views), y if views is None else y[views])
    assert float(surrogate.update(views)) == pytest.approx(float(value.detach()), rel=1e-4)
    (v,) = torch.autograd.grad(value, before)
    nudge(inr)
    change = (x := dense_volume(inr, A.grid)) - before.detach()
    return (v * change).sum() + surrogate.curvature / 2 * change.square().sum(), x


@pytest.mark.parametrize("path", ["auto", "dense"])
@pytest.mark.parametrize("name", ["hash", "siren", "fourier", "user"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_first_step_of_a_whole_sample_is_autodiffs(ndim, name, path):
    A, inr = projector(ndim), model(name, ndim)
    surrogate = Surrogate(INRProjection(inr, A, 1, path=path), y := data_for(A))
    for _ in range(2):
        surrogate.update()
        expected = gradient(FilteredLeastSquares(A.geometry)(A(dense_volume(inr, A.grid)), y), inr)
        assert worst_error(gradient(surrogate(), inr), expected) < 2e-4
        nudge(inr)


PRIORS = {
    "none": (None, lambda x, grid: 0),
    "tv": (30 * TotalVariation(0.1), lambda x, grid: 30 * dense_prior(x, grid, 0.1)),
    "list": (
        [20 * Hessian(), 9 * TotalVariation(0.1)],
        lambda x, grid: 20 * dense_sum(Hessian(), x, grid) + 9 * dense_prior(x, grid, 0.1),
    ),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("views", [None, [5, 0, 2]])
@pytest.mark.parametrize(("name", "channels"), [("hash", 1), ("siren", 1), ("user", 2)])
def test_a_later_step_follows_the_bound(name, channels, views, prior):
    A, inr, (prior, dense) = projector(3), model(name, 3, channels=channels), PRIORS[prior]
    y = data_for(A)
    surrogate = Surrogate(INRProjection(inr, A, 1), y, loss=LeastSquares(), prior=prior)
    bound, x = moved_bound(surrogate, A, y, LeastSquares(), views)
    assert worst_error(gradient(surrogate(), inr), gradient(bound + dense(x, A.grid), inr)) < 1e-3


@pytest.mark.parametrize(
    ("name", "sampling", "prior", "fraction"),
    [
        ("siren", "uniform", "none", 0.05),
        ("siren", "stratified", "tv", 0.2),
        ("user", "importance", "list", 0.6),
        ("hash", "uniform", "none", 0.3),
        ("hash", "uniform", "tv", 0.4),
    ],
)
def test_the_gradient_is_unbiased_for_the_bound(name, sampling, prior, fraction, monkeypatch):
    """The squared error of a mean of n unbiased draws is their variance over n. The bar is at most
    12% of the gradient, and mostly far less. The hash grid's samples are lines."""
    monkeypatch.setattr("inrgrad.surrogate.regression.FEWEST", 4)
    A, inr, (prior, dense) = projector(3), model(name, 3), PRIORS[prior]
    layer, y, draws = INRProjection(inr, A, fraction, sampling, seed=0), data_for(A), 300
    surrogate = Surrogate(layer, y, prior=prior)
    bound, x = moved_bound(surrogate, A, y, FilteredLeastSquares(A.geometry))
    exact = flat(gradient(bound + dense(x, A.grid), inr))
    samples = torch.stack([flat(gradient(surrogate(), inr)) for _ in range(draws)])
    expected = samples.var(0).sum().sqrt() / draws**0.5
    assert 0 < expected < 0.04 * exact.norm()
    assert (samples.mean(0) - exact).norm() < 3 * expected


@pytest.mark.parametrize("features", [1, 2, 3])
@pytest.mark.parametrize("fov", ["cylinder", None, "mask"])
def test_a_hash_grid_is_sampled_on_lines(features, fov, monkeypatch):
    calls, real = [], NativeKernels.hash_lines_backward
    monkeypatch.setattr(
        NativeKernels, "hash_lines_backward", lambda *a: calls.append(1) or real(*a)
    )
    shape = 230, 14, 15  # a line spans two batches
    fov = (
        torch.rand(shape, generator=torch.Generator().manual_seed(0)) > 0.02
        if fov == "mask"
        else fov
    )
    grid = inrgrad.Grid(shape, (0.1, 1, 1), fov=fov)
    A = inrgrad.Projector(projector(3).geometry, grid)
    field = inrgrad.HashGrid(3, levels=4, features=features, base_resolution=3, table_size=2048)
    nn.init.normal_(field.table)
    inr, y = nn.Sequential(field, nn.Softplus()), data_for(A)
    surrogate = Surrogate(INRProjection(inr, A, 1), y, loss=LeastSquares())
    bound, _ = moved_bound(surrogate, A, y, LeastSquares())
    assert worst_error(gradient(surrogate(), inr), gradient(bound, inr)) < 2e-3
    assert calls


def test_a_gradient_that_is_kept_is_never_reused():
    buffers, like = Recycler(), torch.ones(100)
    kept = buffers.zeros_like(like).add_(3)[5:]
    second = buffers.zeros_like(like).add_(1)
    address = second.data_ptr()
    del second
    third = buffers.zeros_like(like)
    assert (kept == 3).all() and third.data_ptr() == address and not third.any()


LOSSES = {
    "filtered": None,
    "levelled": FilteredLeastSquares(projector(2).geometry, levelled=True),
    "squares": LeastSquares(),
    "mean": nn.MSELoss(),
    "weighted": lambda z, y: 1e-6 * ((z - y).square() * y).sum(),
}


@pytest.mark.parametrize("path", ["streamed", "dense"])
@pytest.mark.parametrize("name", LOSSES)
def test_the_curvature_is_just_above_the_largest_eigenvalue(name, path):
    A, loss = projector(2), LOSSES[name] or FilteredLeastSquares(projector(2).geometry)
    y, x = data_for(A), torch.zeros(A.grid.shape, requires_grad=True)
    surrogate = Surrogate(INRProjection(model("user", 2), A, path=path), y, loss=LOSSES[name])
    surrogate.update()
    matrix = A(torch.eye(x.numel()).view(-1, *x.shape)).flatten(1)
    hessian = torch.func.hessian(lambda z: loss(z.view_as(y), y))(y.flatten())
    largest = float(torch.linalg.eigvalsh(matrix @ hessian @ matrix.T)[-1])
    assert largest < surrogate.curvature < 1.12 * largest


@pytest.mark.parametrize(
    "loss",
    [
        nn.HuberLoss(delta=0.05),
        nn.L1Loss(),
        lambda z, y: (1e4 * (-z).exp() + 1e4 * (-y).exp() * z - 1e4 * (-y).exp() * (1 + y)).sum(),
    ],
    ids=["huber", "l1", "poisson"],
)
def test_any_loss_falls(loss):
    A = projector(2)
    inr, y = Voxels(A.grid), A(torch.rand(A.grid.shape, generator=torch.manual_seed(0)) / 5)
    inr.values.data *= 0.5
    surrogate, values = Surrogate(INRProjection(inr, A, 1), y, loss=loss), []
    for _ in range(40):
        values.append(float(surrogate.update()))
        inr.values.data -= gradient(surrogate(), inr)[0] / surrogate.curvature
    assert values[-1] < (0.08 if isinstance(loss, nn.L1Loss) else 0.05) * values[0]  # at its kinks


def test_momentum_keeps_the_minimum_and_reaches_it_sooner():
    A, images = projector(2), {}
    for momentum, passes in (0, 30), (0.7, 30), (0, 300):
        torch.manual_seed(0)
        inr, prior = Voxels(A.grid), 0.5 * TotalVariation(2.0)
        surrogate = Surrogate(INRProjection(inr, A, 1), data_for(A), prior=prior, momentum=momentum)
        for _ in range(passes):
            surrogate.update()
            for _ in range(3):
                inr.values.data -= 0.7 * gradient(surrogate(), inr)[0] / surrogate.curvature
        images[momentum, passes] = inr.values.data * A.grid.mask()
    slow, fast = (relative_error(images[m, 30], images[0, 300]) for m in (0, 0.7))
    assert fast < 0.1 and fast < slow / 3


def test_without_a_denoiser_it_holds_no_volume():
    beam = inrgrad.ParallelBeam([0.0, 50.0, 100.0], (16, 24), 8.0)
    A = inrgrad.Projector(beam, inrgrad.Grid((128, 128, 128), 1.0))
    layer = INRProjection(model("hash", 3), A, count=2000, chunk_size=1 << 15)
    surrogate = Surrogate(layer, data_for(A), prior=TotalVariation())
    with torch.profiler.profile(profile_memory=True) as profile:
        surrogate.update()
        surrogate().backward()
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest < 4 * A.grid.runs.count / 4


def test_a_large_sample_is_differentiated_in_batches(monkeypatch):
    A, inr = projector(3), model("siren", 3)
    surrogate = Surrogate(INRProjection(inr, A, 1), data_for(A))
    surrogate.update()
    whole = gradient(surrogate(), inr)
    monkeypatch.setattr("inrgrad.surrogate.regression._GRAPH_BYTES", 0)
    assert worst_error(gradient(surrogate(), inr), whole) < 1e-5


def test_any_operator_serves():
    A, inr = projector(2), model("user", 2)
    operator = type("Operator", (), {"grid": A.grid, "forward": A.forward, "adjoint": A.T})()
    surrogate = Surrogate(INRProjection(inr, operator, 1), y := data_for(A), loss=LeastSquares())
    bound, _ = moved_bound(surrogate, A, y, LeastSquares(), [1, 3])
    assert worst_error(gradient(surrogate(), inr), gradient(bound, inr)) < 1e-3


def test_a_tensor_that_the_inr_does_not_own_needs_a_held_target():
    A, code = projector(2), torch.ones(1, requires_grad=True)
    inr, y = Wrapped(lambda self, x: code * self.net(x), net=model("user", 2)), data_for(A)
    streamed, held = (Surrogate(INRProjection(inr, A, 1, path=p), y) for p in ("auto", "dense"))
    streamed.update(), held.update()
    before = copy.copy(torch.autograd.grad(held(), code)[0])
    code.data += 0.5
    assert torch.autograd.grad(held(), code)[0] > before
    with pytest.raises(RuntimeError, match='path="dense"'):
        streamed()


def test_what_gets_no_gradient_is_named():
    A, gain = projector(2), torch.ones((), requires_grad=True)
    layer = INRProjection(model("user", 2), A)
    surrogate = Surrogate(layer, data_for(A), loss=lambda z, y: (gain * z - y).square().sum())
    with pytest.warns(UserWarning, match="the loss has tensors that require a gradient"):
        surrogate.update()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"prior": TotalVariation}, TypeError, "got the class"),
        ({"prior": "tv"}, TypeError, "got str"),
        ({"prior": [abs, inrgrad.LearnedPrior()]}, ValueError, "only one denoiser"),
        ({"prior": lambda x: x[None]}, ValueError, "the denoiser returned shape"),
        ({"prior": lambda x: x / 0}, ValueError, "the denoiser's result"),
        ({"loss": LeastSquares}, TypeError, "loss must be a function"),
        ({"loss": lambda z, y: z - y}, TypeError, "one number"),
        ({"loss": lambda z, y: z.sum()}, ValueError, "no positive, finite curvature"),
        ({"momentum": 1}, ValueError, "momentum"),
    ],
)
def test_bad_arguments(options, error, message):
    A = projector(2)
    with pytest.raises(error, match=message):
        Surrogate(INRProjection(model("user", 2), A), data_for(A), **options).update()


def test_it_must_be_updated_first_and_after_a_change_of_size():
    A, inr = projector(2), model("user", 2)
    surrogate = Surrogate(INRProjection(inr, A), data_for(A))
    with pytest.raises(RuntimeError, match=r"call update\(\) first"):
        surrogate()
    surrogate.update()
    inr.insert(1, nn.Linear(16, 16))
    with pytest.raises(RuntimeError, match=r"call update\(\) again"):
        surrogate()
