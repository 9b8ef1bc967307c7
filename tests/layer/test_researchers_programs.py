"""Networks and penalties whose gradient could be wrong without a sign."""

import pytest
import torch
from torch import nn

import inrgrad
from inrgrad import INRProjection, Prior, TotalVariation
from tests.layer.problems import (
    Wrapped,
    dense_prior,
    dense_volume,
    gradient,
    model,
    projector,
    worst_error,
)
from tests.measures import relative_error
from tests.priors.examples import Hessian, dense_sum

BY_BATCH = {
    "range": lambda x: (x - x.amin(0)) / (x.amax(0) - x.amin(0) + 1e-9),
    "largest": lambda x: x / x.abs().max(),
    "size": lambda x: x * len(x) / 500,
}


@pytest.mark.parametrize("name", BY_BATCH)
def test_coordinates_that_follow_the_batch_get_a_warning(name):
    inr = Wrapped(lambda self, x: self.net(BY_BATCH[name](x)), net=model("siren", 3))
    with pytest.warns(UserWarning, match="in another batch"):
        INRProjection(inr, projector(3, None))()


def test_so_do_those_of_a_network_that_started_at_0():
    inr = Wrapped(lambda self, x: self.net(BY_BATCH["range"](x)), net=model("user", 3))
    nn.init.zeros_(inr.net[2].weight)
    layer = INRProjection(inr, projector(3))
    layer()
    nn.init.normal_(inr.net[2].weight)
    with pytest.warns(UserWarning, match="in another batch"):
        layer()


@pytest.mark.parametrize(
    "inr",
    [
        model("hash", 3, extent=(1, 1, 0.5)),
        Wrapped(lambda self, x: self.net(2 * x - 1), net=model("hash", 3)),
    ],
    ids=["extent", "wrapped"],
)
def test_a_hash_grid_that_misses_its_points_gets_a_warning(inr):
    with pytest.warns(UserWarning, match="of its points lie outside"):
        INRProjection(inr, projector(3))()


@pytest.mark.parametrize("size", [4, 600], ids=["small", "too large to be compared"])
@pytest.mark.parametrize("place", ["attribute", "list"])
def test_a_penalty_on_a_tensor_that_the_inr_kept_is_an_error(size, place):
    kept = []

    def forward(self, x):
        self.moved = self.flow[(x[:, 0] * size).long(), :2]
        kept.append(self.moved)
        return self.net(x + self.moved)

    inr = Wrapped(forward, net=model("user", 2), flow=nn.Parameter(torch.rand(size, size)))
    z = INRProjection(inr, projector(2))()
    with pytest.raises(RuntimeError, match="a tensor that the INR kept"):
        (z.sum() + (inr.moved if place == "attribute" else kept[-1]).square().sum()).backward()


def test_the_memory_plan_follows_a_network_that_grows():
    inr = Wrapped(lambda s, x: (x @ s.centres).exp().sum(1), centres=nn.Parameter(torch.rand(2, 5)))
    layer = INRProjection(inr, projector(2), 1)
    layer().sum().backward()
    inr.centres = nn.Parameter(torch.rand(2, 9000))
    assert layer.estimate_memory() == INRProjection(inr, projector(2), 1).estimate_memory()


class Near(Prior):
    """To a reference image, more so towards +x."""

    reach = 0

    def __init__(self, reference):
        self.reference = reference

    def terms(self, blocks):
        weight = (blocks.points[:, :1] / 10).exp()
        return weight * (blocks.values - blocks.crop(self.reference)).square()


@pytest.mark.parametrize("path", ["streamed", "dense"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_list_of_priors_of_which_one_knows_its_position(ndim, path):
    A, inr, weights = projector(ndim), model("siren", ndim), torch.tensor([2, 0.5, -1])
    reference, x = torch.rand(A.grid.shape), dense_volume(inr, A.grid)
    priors = [Near(reference), 3 * Hessian(), TotalVariation(0.1)]
    _, values = INRProjection(inr, A, 1, path=path)(prior=priors)
    weight = torch.from_numpy(A.grid.positions()[-1] / 10).exp().float() * A.grid.mask()
    near = (weight * (x - reference).square()).sum()
    sums = torch.stack([near, 3 * dense_sum(Hessian(), x, A.grid), dense_prior(x, A.grid, 0.1)])
    assert torch.allclose(values, sums, rtol=1e-4)
    assert worst_error(gradient(values @ weights, inr), gradient(sums @ weights, inr)) < 1e-3


def test_a_reference_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="pass its own grid too"):
        INRProjection(model("user", 2), projector(2))(prior=Near(torch.ones(5, 5)))


class SmoothFlow(Prior):
    reach = 1

    def terms(self, blocks):
        return Hessian().terms(inrgrad.priors.interface.Blocks(blocks.outputs, blocks.inside, ()))


@pytest.mark.parametrize("path", ["streamed", "dense"])
@pytest.mark.parametrize("tiled", [False, True])
def test_a_second_output_goes_to_the_prior_and_is_not_projected(path, tiled):
    def forward(self, x):
        return self.net(x + (flow := self.flow(x))), flow

    A, inr = (
        projector(2),
        Wrapped(forward, net=model("user", 2), flow=model("siren", 2, channels=2)),
    )
    prior = SmoothFlow() if tiled else TotalVariation(0.1)
    z, penalty = INRProjection(inr, A, 1, path=path)(prior=prior)
    x, flow = (dense_volume(inr, A.grid, lambda p, k=k: inr(p)[k]) for k in (0, 1))
    dense = dense_sum(Hessian(), flow, A.grid) if tiled else dense_prior(x, A.grid, 0.1)
    assert relative_error(z, A(x)) < 1e-5
    got, expected = (gradient(a.square().mean() + b, inr) for a, b in ((z, penalty), (A(x), dense)))
    assert worst_error(got, expected) < 1e-3
