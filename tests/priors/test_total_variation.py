"""The prior that the layer samples, against its definition on the whole volume."""

import math

import pytest
import torch

import inrgrad
from inrgrad import INRProjection, TotalVariation
from tests.layer.problems import (
    Voxels,
    dense_prior,
    dense_volume,
    gradient,
    model,
    projector,
    worst_error,
)
from tests.measures import relative_error

PATHS = ["auto", "streamed", "dense"]


@pytest.mark.parametrize("edge", [None, 0.3])
@pytest.mark.parametrize("fov", ["cylinder", None, "ragged"])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("path", PATHS)
def test_value_and_gradient_at_every_voxel(device, path, ndim, fov, edge):
    A = projector(ndim, torch.rand(projector(ndim).grid.shape) < 0.7 if fov == "ragged" else fov)
    inr = Voxels(A.grid).to(device)
    _, got = INRProjection(inr, A, 1, path=path)(prior=TotalVariation(0.05, edge))
    expected = dense_prior(dense_volume(inr, A.grid), A.grid, 0.05, edge)
    assert relative_error(got, expected) < 1e-5
    assert worst_error(gradient(got, inr), gradient(expected, inr)) < 1e-5


@pytest.mark.parametrize("sampling", ["uniform", "stratified", "importance"])
@pytest.mark.parametrize("name", ["hash", "siren"])
def test_streamed_equals_dense_on_the_same_sample(device, name, sampling):
    A, inr = projector(3), model(name, 3).to(device)

    def step(**options):
        layer = INRProjection(inr, A, 0.05, sampling, seed=1, **options)
        z, penalty = layer(prior=TotalVariation(0.01))
        return penalty, *gradient(0.01 * z.square().sum() + penalty, inr)

    assert worst_error(step(path="streamed", chunk_size=100), step(path="dense")) < 1e-4


def test_the_sampled_value_is_unbiased(device):
    grid = inrgrad.Grid((90, 100), 1.0)
    A = inrgrad.Projector(inrgrad.ParallelBeam([0], 8, 1.0), grid)
    inr = Voxels(grid).to(device)
    layer = INRProjection(inr, A, seed=0)
    with torch.no_grad():
        exact = dense_prior(dense_volume(inr, grid), grid, 1e-6)
        ratios = torch.stack([layer(prior=TotalVariation())[1] for _ in range(40)]) / exact
    assert 0 < ratios.std() < 0.04
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / math.sqrt(len(ratios))


@pytest.mark.parametrize("path", PATHS)
def test_a_straight_edge_costs_its_length_times_its_height(path):
    A = projector(2, fov=None)  # x has the finest spacing
    inr = Voxels(A.grid)
    inr.values.data = (torch.arange(23) > 10).float().expand(19, 23) * 3
    _, penalty = INRProjection(inr, A, 1, path=path)(prior=TotalVariation(1e-30))
    assert penalty.item() == pytest.approx(19 * 3)
    expected = torch.zeros(19, 23)
    expected[:, 10], expected[:, 11] = -1, 1
    torch.testing.assert_close(gradient(penalty, inr)[0], expected)


@pytest.mark.parametrize("path", PATHS)
def test_a_value_that_is_not_finite_is_not_hidden(path):
    A = projector(2)
    inr = Voxels(A.grid)
    layer = INRProjection(inr, A, 1, path=path)
    inr.values.data[0, 0] = torch.nan  # outside the field of view
    assert layer(prior=TotalVariation())[1].isfinite()
    inr.values.data[9, 11] = torch.nan
    assert layer(prior=TotalVariation())[1].isnan()


@pytest.mark.parametrize("options", [{"smoothing": 0}, {"smoothing": math.nan}, {"edge": -1}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        TotalVariation(**options)
