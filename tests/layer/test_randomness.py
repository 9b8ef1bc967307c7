"""An INR that draws random numbers gets the gradient of the values that were projected."""

import warnings

import pytest
import torch
from torch import nn

from inrgrad import INRProjection, TotalVariation
from tests.layer.problems import Wrapped, data_for, dense_prior, gradient, model, projector
from tests.priors.examples import Hessian, dense_sum

NOISES = {
    "dropout": lambda self, x: nn.functional.dropout(self.net(x), 0.5),
    "jitter": lambda self, x: self.net(x + torch.rand_like(x)),
}
PRIORS = {
    "none": (None, None),
    "voxels": (TotalVariation(0.1), lambda x, grid: dense_prior(x, grid, 0.1)),
    "tiles": (Hessian(), lambda x, grid: dense_sum(Hessian(), x, grid)),
}


def scaled(noise, ndim):
    """Its volume is linear in `gain`, so the gradient by that follows from the volume alone."""
    gain = nn.Parameter(torch.tensor(1.0))
    return Wrapped(lambda s, x: s.gain * NOISES[noise](s, x), net=model("siren", ndim), gain=gain)


def got_and_expected(layer, prior, dense):
    A, one = layer.projector, torch.ones((), requires_grad=True)
    z, x, *penalty = layer(return_volume=True, prior=prior)
    x = one * x.detach()
    exact = (A(x) - data_for(A)).square().sum() + (100 * dense(x, A.grid) if prior else 0)
    loss = (z - data_for(A)).square().sum() + 100 * sum(penalty)
    return gradient(loss, layer.inr)[0], torch.autograd.grad(exact, one)[0]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_whole_sample_is_exact(ndim, noise, prior):
    layer = INRProjection(scaled(noise, ndim), projector(ndim), 1, chunk_size=300)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (first, expected), (second, _) = (got_and_expected(layer, *PRIORS[prior]) for _ in "ab")
    assert float(first) == pytest.approx(float(expected), rel=1e-3)
    assert first != second


@pytest.mark.parametrize("noise", NOISES)
def test_a_part_is_unbiased(noise):
    layer = INRProjection(scaled(noise, 3), projector(3), 0.1, seed=0)
    got, expected = torch.tensor([got_and_expected(layer, *PRIORS["voxels"]) for _ in range(80)]).T
    error = (got - expected).std() / 80**0.5
    assert 0 < error < 0.03 * expected.mean().abs()
    assert (got - expected).mean().abs() < 4 * error


def test_the_backward_pass_leaves_the_generator_alone():
    z = INRProjection(scaled("dropout", 2), projector(2))()
    state = torch.get_rng_state()
    z.sum().backward()
    assert torch.equal(torch.get_rng_state(), state)


def test_a_streamed_prior_cannot_be_replayed_and_says_so():
    layer = INRProjection(scaled("dropout", 2), projector(2), path="streamed")
    with pytest.warns(UserWarning, match="its values are not held"):
        layer(prior=TotalVariation())
