"""The three estimators are unbiased, and the two newer ones are less noisy."""

import pytest
import torch

from inrgrad import INRProjection, TotalVariation
from inrgrad.layer import sampling as sampling_module
from tests.layer.problems import (
    Voxels,
    data_for,
    dense_prior,
    dense_volume,
    flat,
    gradient,
    model,
    projector,
)

SAMPLINGS = ["uniform", "stratified", "importance"]


def estimates(layer, loss, draws):
    return torch.stack([flat(gradient(loss(layer), layer)) for _ in range(draws)]).double()


def scale_score(draws, exact):
    """How many standard errors the mean is from `exact`, along `exact`."""
    along = draws @ exact / exact.square().sum()
    return float((along.mean() - 1).abs() / (along.std() / len(along) ** 0.5))


def mean_square_score(draws, exact):
    """About 1 if every component is unbiased."""
    errors = (draws.mean(0) - exact) / (draws.std(0) / len(draws) ** 0.5)
    return float(errors[exact != 0].square().mean())


@pytest.mark.parametrize(("ndim", "name"), [(2, "siren"), (3, "hash")])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_unbiased_and_a_scale_error_of_five_percent_would_show(device, sampling, ndim, name):
    A, inr = projector(ndim), model(name, ndim).to(device)
    y = 20 * data_for(A, device)
    exact = flat(gradient((A(dense_volume(inr, A.grid)) - y).square().sum(), inr)).double()
    layer = INRProjection(inr, A, 0.15, sampling, seed=0, path="streamed")
    draws = estimates(layer, lambda layer: (layer() - y).square().sum(), 150)
    assert scale_score(draws, exact) < 3.5
    assert scale_score(1.05 * draws, exact) > 3.5
    assert scale_score(0.95 * draws, exact) > 3.5
    variance_of_mean = draws.var(0).sum() / len(draws)
    assert (draws.mean(0) - exact).square().sum() < 4 * variance_of_mean


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_every_voxel_gets_its_own_weight_on_average(device, monkeypatch, sampling):
    """With a prior, strata of unequal sizes, and candidates that come in several blocks."""
    monkeypatch.setattr(sampling_module, "CANDIDATE_BLOCK", 150)
    A = projector(2)
    inr, y = Voxels(A.grid).to(device), data_for(A, device) - 0.5
    x = dense_volume(inr, A.grid)
    exact = flat(gradient((A(x) * y).sum() + dense_prior(x, A.grid, 0.1), inr)).double()

    def loss(layer):
        z, penalty = layer(prior=TotalVariation(0.1))
        return (z * y).sum() + penalty

    layer = INRProjection(inr, A, sampling=sampling, count=71, seed=0)
    draws = estimates(layer, loss, 250)
    assert not draws[:, ~A.grid.mask().flatten().to(device)].any()
    assert mean_square_score(draws, exact) < 1.4
    assert scale_score(draws, exact) < 3.5 < scale_score(1.05 * draws, exact)


@pytest.mark.parametrize("sampling", ["uniform", "stratified"])
@pytest.mark.parametrize(
    ("options", "size"),
    [({"fraction": 0.25}, 109), ({"fraction": 1e-9}, 1), ({"count": 5}, 5), ({"count": 999}, 437)],
)
def test_the_size_of_the_sample(device, sampling, options, size):
    A = projector(2, fov=None)
    layer = INRProjection(Voxels(A.grid).to(device), A, sampling=sampling, **options)
    (weights,) = gradient(layer(return_volume=True)[1].sum(), layer)
    assert weights.count_nonzero() == size
    assert float(weights.sum()) == pytest.approx(19 * 23)


def variance(inr, A, sampling, loss):
    layer = INRProjection(inr, A, 1 / 16, sampling, seed=0)
    return float(estimates(layer, loss, 40).var(0).sum())


def test_strata_pay_where_v_is_smooth():
    A, inr = projector(2), model("user", 2)
    noise = {s: variance(inr, A, s, lambda layer: layer().sum()) for s in SAMPLINGS[:2]}
    assert noise["stratified"] < 0.7 * noise["uniform"]


def test_importance_pays_where_v_is_concentrated():
    A = projector(2)
    inr = Voxels(A.grid)
    noise = {s: variance(inr, A, s, lambda layer: layer()[0, 17:20].sum()) for s in SAMPLINGS[::2]}
    assert noise["importance"] < 0.4 * noise["uniform"]


@pytest.mark.parametrize("factor", [0.0, torch.nan, torch.inf])
def test_importance_passes_on_a_derivative_that_is_zero_or_not_finite(device, factor):
    A = projector(2)
    layer = INRProjection(Voxels(A.grid).to(device), A, 0.05, "importance")
    (weights,) = gradient(layer().sum() * factor, layer)
    assert not (weights.any() if factor == 0 else weights.isfinite().all())


def test_samples_are_fresh_and_follow_the_seed(device):
    A = projector(2)
    inr = Voxels(A.grid).to(device)

    def two_steps(**options):
        layer = INRProjection(inr, A, **options)
        return estimates(layer, lambda layer: layer().sum(), 2) != 0

    state = torch.get_rng_state()
    first = two_steps(seed=5)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(*first)
    assert torch.equal(two_steps(seed=5), first)
    assert not torch.equal(two_steps(seed=6), first)

    unseeded = two_steps()
    assert not torch.equal(two_steps(), unseeded)
    torch.set_rng_state(state)
    assert torch.equal(two_steps(), unseeded)
