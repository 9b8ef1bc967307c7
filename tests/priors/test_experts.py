"""The learned prior: its kernel, its twin, its terms in the layer and its training all agree."""

import zlib
from importlib.resources import files

import pytest
import torch
from torch.nn import functional

import inrgrad
from inrgrad import INRProjection
from inrgrad.kernels.dispatch import use_kernels
from inrgrad.kernels.twins import TWIN
from inrgrad.priors.experts import Experts, trained_scales
from inrgrad.priors.interface import Blocks
from tests.layer.problems import Voxels, gradient
from tests.measures import relative_error
from tests.models.cases import instruction_set  # noqa: F401
from training import experts as training


def by_autodiff(prior, x, mask):
    """A margin of 16 keeps the windows' lattice where the grid has it."""
    x, margins = x.detach().requires_grad_(), [16] * 2 * x.ndim
    padded = functional.pad(x[None, None], margins, "replicate")
    terms = prior.terms(Blocks(padded, None, (1,) * x.ndim))
    total = functional.pad(terms[0, 0], [-16] * 2 * x.ndim)[mask].sum()
    return total.detach(), torch.autograd.grad(total, x)[0]


def problem(shape, device="cpu"):
    x = torch.rand(shape, device=device)
    x[..., 3 : shape[-1] // 2] = 0  # air, which the kernel skips
    return Experts(0.2, (5, 2, 7)), x, torch.rand(shape, device=device) < 0.8


SHAPES = [(37, 221), (1, 9), (11, 7, 130), (1, 20, 3)]


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernel_gives_autodiffs_value_and_gradient(shape):
    prior, x, mask = problem(shape)
    for got, expected in zip(prior.on_volume(x, mask), by_autodiff(prior, x, mask), strict=True):
        assert relative_error(got, expected) < 2e-5


@pytest.mark.parametrize("shape", [(1500, 400), (11, 7, 30)])
def test_plain_torch_does_too_a_few_planes_at_a_time(device, shape):
    prior, x, mask = problem(shape, device)
    with use_kernels(TWIN):
        results = prior.on_volume(x, mask)
    for got, expected in zip(results, by_autodiff(prior, x, mask), strict=True):
        assert relative_error(got, expected) < 1e-4


def test_any_number_of_threads_gives_the_same_bits():
    (prior, x, mask), before, found = problem((30, 9, 11)), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(prior.on_volume(x, mask)[1])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*found)


def test_a_value_that_is_not_finite_is_not_hidden():
    prior, x, mask = problem((20, 30))
    x[10, 20] = torch.nan
    assert all(result.isnan().any() for result in prior.on_volume(x, mask))


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_uniform_volume_is_left_alone_and_noise_is_removed(ndim):
    shape = [40] * ndim
    mask, noise = torch.ones(shape, dtype=torch.bool), 0.1 * torch.randn(shape)
    assert Experts(0.1).on_volume(torch.full(shape, 3.0), mask)[1].abs().max() < 1e-3  # rounding
    left = (noise - Experts(0.1).on_volume(3 + noise, mask)[1])[(slice(8, -8),) * ndim]
    assert left.std() < 0.035


def layer_on(shape, device, fraction):
    grid = inrgrad.Grid(shape, 1.0)
    A = inrgrad.Projector(inrgrad.ParallelBeam([20], [8] * (len(shape) - 1), 4.0), grid)
    return INRProjection(Voxels(grid).to(device), A, fraction, path="streamed", seed=0)


@pytest.mark.parametrize("shape", [(101, 230), (5, 12, 13)])
def test_the_layer_streams_it(device, shape):
    layer, prior = layer_on(shape, device, 1), Experts(0.2, (5, 2, 7))
    _, penalty = layer(prior=prior)
    mask = layer.projector.grid.mask().to(device)
    value, slopes = prior.on_volume(layer.volume(), mask)
    assert relative_error(penalty, value) < 1e-5
    assert relative_error(gradient(penalty, layer)[0], slopes * mask) < 1e-4


def test_its_sampled_gradient_is_unbiased(device):
    layer, prior = layer_on((100, 200), device, 1 / 3), Experts(0.2, (1, 4))
    mask = layer.projector.grid.mask().to(device)
    exact = prior.on_volume(layer.volume(), mask)[1] * mask
    probe = exact * torch.linspace(0, 1, 200, device=device)
    draws = torch.stack(
        [(gradient(layer(prior=prior)[1], layer)[0] * probe).sum() for _ in range(60)]
    )
    assert 0 < abs(draws.mean() - (exact * probe).sum()) < 3.5 * draws.std() / 60**0.5


@pytest.mark.parametrize("ndim", [2, 3])
def test_training_differentiates_this_very_prior(ndim):
    x = torch.rand([16] * ndim)
    tiled = x.repeat([4] * ndim)
    expected = (
        Experts(1)
        .on_volume(tiled, tiled > -1)[1][(slice(24, 40),) * ndim]
        .roll([8] * ndim, list(range(ndim)))
    )
    scales = list(trained_scales(ndim, x.device, x.dtype))
    assert relative_error(training.periodic_gradient(scales, x[None])[0], expected) < 1e-4


def test_the_training_script_writes_weights_that_remove_noise(tmp_path, monkeypatch):
    training.main(
        ["2", str(tmp_path / "experts-2d.safetensors"), "--steps", "40", "--objects", "20"]
    )
    monkeypatch.setattr("inrgrad.priors.experts.files", lambda _: tmp_path)
    noise = torch.randn(64, 64)
    prior = Experts(1, scales=trained_scales.__wrapped__(2, noise.device, noise.dtype))
    assert (noise - prior.on_volume(noise, noise > -99)[1])[8:-8, 8:-8].std() < 0.6


@pytest.mark.parametrize(("ndim", "checksum"), [(2, 0x3844F95), (3, 0x37B22A10)])
def test_the_released_weights_are_small_and_never_change(ndim, checksum):
    data = files("inrgrad.priors").joinpath(f"experts-{ndim}d.safetensors").read_bytes()
    assert len(data) < 10**6
    assert zlib.crc32(data) == checksum
