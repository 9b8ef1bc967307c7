"""A user's prior through the layer, against autodiff on the whole volume."""

import pytest
import torch
from torch.nn import functional

import inrgrad
from inrgrad import INRProjection, Prior, TotalVariation
from tests.layer.problems import (
    Voxels,
    data_for,
    dense_prior,
    dense_volume,
    gradient,
    model,
    projector,
    worst_error,
)
from tests.measures import relative_error
from tests.priors.examples import Experts, Hessian, dense_sum


def made_of(function, reach):
    members = {"reach": reach, "terms": lambda _, blocks: function(blocks.values)}
    return type("Mine", (Prior,), members)()


def assert_exact(prior, inr, A, **options):
    z, got = INRProjection(inr, A, 1, **options)(prior=prior)
    x = dense_volume(inr, A.grid)
    expected, y = dense_sum(prior, x, A.grid), 0.01 * data_for(A, x.device)
    assert relative_error(got, expected) < 1e-5
    gradients = (gradient((p * y).sum() + 2 * r, inr) for p, r in ((z, got), (A(x), expected)))
    assert worst_error(*gradients) < 1e-4


@pytest.mark.parametrize("fov", ["cylinder", None, "ragged"])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("path", ["auto", "streamed", "dense"])
def test_value_and_gradient_at_every_voxel(device, path, ndim, fov):
    A = projector(ndim, torch.rand(projector(ndim).grid.shape) < 0.7 if fov == "ragged" else fov)
    assert_exact(Hessian(), Voxels(A.grid).to(device), A, path=path, chunk_size=500)


@pytest.mark.parametrize("shape", [(50, 93), (3, 41), (35, 7, 33)])
@pytest.mark.parametrize("path", ["auto", "streamed"])
def test_a_reach_of_five_on_several_tiles_and_on_thin_grids(device, path, shape):
    grid = inrgrad.Grid(shape, 1.0, fov=None)
    A = inrgrad.Projector(inrgrad.ParallelBeam([20], [8] * (len(shape) - 1), 4.0), grid)
    assert_exact(Experts(grid.ndim), Voxels(grid).to(device), A, path=path)


def test_a_prior_that_couples_channels_and_reaches_no_neighbour(device):
    inr = model("user", 2, channels=3).to(device)
    assert_exact(made_of(lambda x: x.square().prod(1), 0), inr, projector(2))


def test_a_mask_in_far_apart_pieces_leaves_no_voxel_out():
    mask = torch.zeros(9, 18, 19, dtype=torch.bool)
    mask[0, 0, 0] = mask[8, 17, 18] = mask[2:8, 7, 5:8] = True
    A = projector(3, mask)
    assert_exact(Hessian(), Voxels(A.grid), A)


@pytest.mark.parametrize("ndim", [2, 3])
def test_total_variations_terms_are_what_its_kernel_sums(device, ndim):
    class Doubled(TotalVariation):
        def terms(self, blocks):
            return 2 * super().terms(blocks)

    A = projector(ndim)
    inr = Voxels(A.grid).to(device)
    _, got = INRProjection(inr, A, 1)(prior=Doubled(0.05, 0.3))
    expected = 2 * dense_prior(dense_volume(inr, A.grid), A.grid, 0.05, 0.3)
    assert relative_error(got, expected) < 1e-5
    assert worst_error(gradient(got, inr), gradient(expected, inr)) < 1e-5


@pytest.mark.parametrize(
    ("ndim", "sampling", "path"),
    [(2, "uniform", "streamed"), (2, "importance", "dense"), (3, "stratified", "streamed")],
)
def test_the_gradient_and_the_value_are_unbiased(device, ndim, sampling, path):
    A, prior, draws = projector(ndim), Hessian(), 200
    inr, y = Voxels(A.grid).to(device), 0.1 * data_for(A, device)
    x = dense_volume(inr, A.grid)
    value = dense_sum(prior, x, A.grid)
    exact = gradient((A(x) * y).sum() + value, inr)[0].flatten()
    layer, found = INRProjection(inr, A, 0.3, sampling, seed=0, path=path), []
    for _ in range(draws):
        z, penalty = layer(prior=prior)
        slopes = gradient((z * y).sum() + penalty, inr)[0].flatten()
        found.append(torch.stack([penalty.detach() / value, slopes @ exact / (exact @ exact)]))
        found[-1] = torch.cat([found[-1], slopes])
    errors = torch.stack(found) - torch.cat([exact.new_ones(2), exact])
    varies = errors.std(0) > 0
    scores = (errors.mean(0) / errors.std(0) * draws**0.5)[varies]
    assert varies.sum() == 2 + A.grid.runs.count
    assert scores[:2].abs().max() < 3.5
    assert scores.abs().max() < 4.5


@pytest.mark.parametrize("name", ["hash", "siren"])
def test_streamed_equals_dense_on_the_same_sample(device, name):
    A, inr = projector(3), model(name, 3).to(device)

    def step(**options):
        z, penalty = INRProjection(inr, A, 0.2, seed=1, **options)(prior=Hessian())
        return penalty, *gradient(0.01 * z.square().sum() + penalty, inr)

    assert worst_error(step(path="streamed", chunk_size=100), step(path="dense")) < 1e-4


@pytest.mark.parametrize(
    ("function", "reach", "error", "message"),
    [
        (lambda x: (x.roll(2, -1) - x) ** 2, 1, ValueError, "reach = 1, but .* 2 voxels away,"),
        (lambda x: (x - x.mean((2, 3), True)) ** 2, 1, ValueError, "perhaps on the whole block"),
        (lambda x: (x - x.mean(0)) ** 2, 1, ValueError, "mixes the blocks"),
        (lambda x: functional.avg_pool2d(x, 5, 1), 1, ValueError, "at most reach = 1 of them"),
        (lambda x: x.diff(1, -1), 1, ValueError, "as many at both ends"),
        (lambda x: x.sum(), 1, ValueError, r"returned shape \(\)"),
        (lambda x: x.detach(), 1, ValueError, "has no gradient"),
        (lambda x: 0.0, 1, TypeError, "must return a tensor, got float"),
        (lambda x: x, -1, ValueError, "the reach of Mine must be at least 0"),
        (lambda x: x, 1.5, TypeError, "the reach of Mine must be an integer"),
    ],
)
def test_a_prior_that_is_not_what_it_says_is_refused(function, reach, error, message):
    with pytest.raises(error, match=message):
        INRProjection(model("user", 2), projector(2))(prior=made_of(function, reach))


def test_a_prior_without_a_reach_is_told_to_set_one():
    class Vague(Prior):
        def terms(self, blocks):
            return blocks.values

    with pytest.raises(TypeError, match="Vague has no reach"):
        INRProjection(model("user", 2), projector(2))(prior=Vague())
