"""With every voxel sampled, the layer is autodiff."""

import pytest
import torch

import inrgrad
from inrgrad import INRProjection
from inrgrad.kernels.dispatch import use_kernels
from inrgrad.kernels.native import NativeKernels
from inrgrad.kernels.twins import TWIN
from inrgrad.layer import derivative
from tests.layer.problems import data_for, dense_volume, gradient, model, projector, worst_error
from tests.measures import relative_error

PATHS = ["streamed", "dense"]


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("filtered", [False, True], ids=["LS", "FLS"])
@pytest.mark.parametrize("name", ["hash", "siren", "fourier"])
@pytest.mark.parametrize("path", PATHS)
def test_the_whole_sample_gives_autodiff(device, path, name, filtered, ndim):
    A, inr = projector(ndim), model(name, ndim).to(device)
    loss = inrgrad.FilteredLeastSquares(A.geometry) if filtered else inrgrad.LeastSquares()
    y, z = data_for(A, device), INRProjection(inr, A, fraction=1, path=path)()
    expected = A(dense_volume(inr, A.grid))
    assert relative_error(z, expected) < 1e-5
    assert worst_error(gradient(loss(z, y), inr), gradient(loss(expected, y), inr)) < 1e-4


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("chunk_size", [1, 37, 10**9])
@pytest.mark.parametrize("path", PATHS)
def test_chunks_and_a_ragged_field_of_view_change_nothing(device, path, chunk_size, ndim):
    mask = torch.rand(projector(ndim).grid.shape) < (0.02 if chunk_size == 1 else 0.6)
    A, inr = projector(ndim, mask), model("user", ndim).to(device)
    y, layer = data_for(A, device), INRProjection(inr, A, 1, path=path, chunk_size=chunk_size)
    x = dense_volume(inr, A.grid)
    assert relative_error(layer.volume(), x) < 1e-5
    got, expected = (gradient((z - y).abs().pow(1.5).sum(), inr) for z in (layer(), A(x)))
    assert worst_error(got, expected) < 1e-4


@pytest.mark.parametrize("views", [slice(1, None, 3), [5, -1, 0, 5], 2, torch.arange(7) % 2 == 0])
@pytest.mark.parametrize("path", PATHS)
def test_a_subset_of_the_views(device, path, views):
    A, inr = projector(3), model("hash", 3).to(device)
    z = INRProjection(inr, A, 1, path=path)(views)
    expected = A(dense_volume(inr, A.grid))[views].reshape(-1, 13, 21)
    assert relative_error(z, expected) < 1e-5
    assert worst_error(*(gradient(t.square().sum(), inr) for t in (z, expected))) < 1e-4


@pytest.mark.parametrize("weights", [(1, 30), (0, 1), (1, 0)])
@pytest.mark.parametrize("path", ["auto", "dense"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_loss_on_the_volume_shares_the_backward_pass(device, ndim, path, weights):
    A, inr = projector(ndim), model("siren", ndim).to(device)

    def loss(z, x):
        terms = z.square().sum(), x.mT.diff().square().sum()  # its gradient is not contiguous
        return sum(weight * term for weight, term in zip(weights, terms, strict=True) if weight)

    z, x = INRProjection(inr, A, 1, path=path)(return_volume=True)
    volume = dense_volume(inr, A.grid)
    assert relative_error(x, volume) < 1e-5
    assert worst_error(gradient(loss(z, x), inr), gradient(loss(A(volume), volume), inr)) < 1e-4


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("ndim", [2, 3])
def test_float64_and_a_broadcast_cotangent(device, ndim, path):
    A, inr = projector(ndim), model("fourier", ndim).to(device, torch.float64)
    z = INRProjection(inr, A, 1, path=path)()
    assert z.dtype == torch.float64
    expected = gradient(A(dense_volume(inr, A.grid)).sum(), inr)
    assert worst_error(gradient(z.sum(), inr), expected) < 1e-10


def test_the_coordinates_that_the_inr_gets():
    A = inrgrad.Projector(
        inrgrad.ParallelBeam([0], 4, 1), inrgrad.Grid((2, 4), (0.5, 1), (10, -1), fov=None)
    )
    x, y = torch.tensor([-1.5, -0.5, 0.5, 1.5]), torch.tensor([-0.25, 0.25])
    offsets = torch.stack(torch.meshgrid(x, y, indexing="xy"))
    expected = {
        "unit": offsets / 4 + 0.5,
        "centered": offsets / 2,
        "mm": offsets + torch.tensor([-1, 10])[:, None, None],
    }
    for kind, coordinates in expected.items():
        got = INRProjection(torch.nn.Identity(), A, coordinates=kind).volume()
        torch.testing.assert_close(got, coordinates)


@pytest.mark.parametrize("sampling", ["uniform", "stratified", "importance"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_seed_gives_one_sample_on_any_path_chunks_and_kernels(device, ndim, sampling):
    A, y = projector(ndim), data_for(projector(ndim))

    def estimate(place=device, **options):
        inr = model("hash", ndim).to(place)
        z = INRProjection(inr, A, 0.1, sampling, seed=3, **options)()
        return gradient((z * y.to(place)).sum(), inr)

    with use_kernels(TWIN):
        expected = estimate("cpu")
    for options in [{"path": "streamed"}, {"path": "dense"}, {"chunk_size": 50}]:
        assert worst_error(estimate(**options), expected) < 1e-4


@pytest.mark.parametrize("sampling", ["uniform", "stratified"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_whole_lines_and_scattered_voxels_give_the_same_weights(monkeypatch, ndim, sampling):
    A, inr, spans = projector(ndim), model("hash", ndim), []
    whole = NativeKernels.backproject_chunk

    def noted(self, runs, begin, detector, data, values):
        spans.append(len(values))
        whole(self, runs, begin, detector, data, values)

    def estimate(cost):
        monkeypatch.setattr(derivative, "_SCATTERED_COST", {ndim: cost})
        z = INRProjection(inr, A, 0.3, sampling, seed=0, chunk_size=100)()
        return gradient(z.square().sum(), inr)

    monkeypatch.setattr(NativeKernels, "backproject_chunk", noted)
    scattered = estimate(0)
    assert not spans
    assert worst_error(estimate(10**6), scattered) < 1e-5
    assert sampling == "uniform" or sum(spans) == A.grid.runs.count
    assert spans
