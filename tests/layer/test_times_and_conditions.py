"""A time for each view, and a condition for a call, against autodiff."""

import numpy as np
import pytest
import torch
from torch import nn

import inrgrad
from inrgrad import INRProjection, TotalVariation
from tests.layer.problems import (
    Wrapped,
    beside,
    data_for,
    dense_prior,
    dense_volume,
    flat,
    gradient,
    model,
    projector,
    worst_error,
)
from tests.layer.test_plan import watch
from tests.measures import relative_error
from tests.priors.examples import Hessian, dense_sum

VIEWS, TIMES = [5, 0, 3, 3, 6], [0.75, 0.25, 0.75, 0.0, 0.25]


def volume_at(inr, grid, time):
    return dense_volume(inr, grid, lambda x: inr(beside(x, torch.as_tensor(time)[None])))


def by_autodiff(inr, A, views, times):
    parts = [A(volume_at(inr, A.grid, t), [view]) for view, t in zip(views, times, strict=True)]
    return torch.cat(parts, -A.grid.ndim)


@pytest.mark.parametrize("path", ["streamed", "dense"])
@pytest.mark.parametrize("name", ["hash", "siren", "fourier", "user"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_each_view_sees_its_own_time(device, ndim, name, path):
    A, inr = projector(ndim), model(name, ndim + 1).to(device)
    layer, y = INRProjection(inr, A, 1, path=path), data_for(A, device)[VIEWS]
    z, expected = layer(VIEWS, times=TIMES), by_autodiff(inr, A, VIEWS, TIMES)
    assert relative_error(z, expected) < 1e-5
    assert worst_error(*(gradient((p - y).square().sum(), inr) for p in (z, expected))) < 2e-4
    assert relative_error(layer.volume(time=0.4), volume_at(inr, A.grid, 0.4)) < 1e-5


@pytest.mark.parametrize("path", ["auto", "dense"])
@pytest.mark.parametrize("prior", [TotalVariation(0.1), Hessian()], ids=type)
@pytest.mark.parametrize("learned", [False, True])
def test_channels_a_prior_and_times_that_are_learned(device, learned, prior, path):
    A, inr = projector(2), model("user", 3, channels=2).to(device)
    times = torch.tensor(TIMES, requires_grad=learned)
    wanted = [*inr.parameters(), *[times] * learned]
    z, penalty = INRProjection(inr, A, 1, path=path)(VIEWS, prior=prior, times=times)
    volumes = [volume_at(inr, A.grid, time) for time in times]
    sums = [
        dense_sum(prior, x, A.grid) if isinstance(prior, Hessian) else dense_prior(x, A.grid, 0.1)
        for x in volumes
    ]
    expected = sum(term / TIMES.count(time) for term, time in zip(sums, TIMES, strict=True))
    assert relative_error(penalty, expected) < 1e-5
    losses = (
        z.square().sum() + 50 * penalty,
        by_autodiff(inr, A, VIEWS, times).square().sum() + 50 * expected,
    )
    assert worst_error(*(torch.autograd.grad(loss, wanted) for loss in losses)) < 1e-4


@pytest.mark.parametrize(
    "spell",
    [
        np.array,
        torch.tensor,
        lambda t: torch.tensor(t).double()[:, None],
        lambda t: list(torch.tensor(t)),
    ],
)
def test_any_spelling_of_the_times_gives_the_same(spell):
    layer = INRProjection(model("user", 3), projector(2))
    assert torch.equal(layer(VIEWS, times=spell(TIMES)), layer(VIEWS, times=TIMES))


def test_one_time_for_all_views_may_return_the_volume_and_be_learned():
    A, inr, time = projector(2), model("siren", 3), torch.tensor(0.3, requires_grad=True)
    z, x = INRProjection(inr, A, 1)(return_volume=True, times=time)
    expected = volume_at(inr, A.grid, time)
    losses = z.square().sum() + x.sum(), A(expected).square().sum() + expected.sum()
    assert worst_error(*(torch.autograd.grad(loss, time) for loss in losses)) < 1e-4


def test_views_that_share_a_time_share_an_evaluation():
    A, sizes = projector(3), []
    inr = Wrapped(lambda m, x: sizes.append(len(x)) or m.mlp(x), mlp=model("user", 4))
    layer = INRProjection(inr, A)
    with torch.no_grad():
        layer(VIEWS, times=TIMES)
        sizes.clear()
        layer(VIEWS, times=TIMES)
    assert sum(sizes) == 3 * A.grid.runs.count


def test_the_sampled_gradient_is_unbiased_and_each_time_has_its_own_sample():
    A, seen = projector(2), []
    inr = model("user", 3)
    layer = INRProjection(inr, A, 0.1, seed=0)
    exact = flat(gradient(by_autodiff(inr, A, VIEWS, TIMES).square().sum(), inr))
    draws = [flat(gradient(layer(VIEWS, times=TIMES).square().sum(), inr)) for _ in range(150)]
    errors = torch.stack(draws) - exact
    assert (errors.mean(0) / errors.std(0) * 150**0.5).abs().max() < 4

    z = layer(VIEWS, times=TIMES)
    inr.register_forward_pre_hook(lambda _, x: seen.append(x[0][:, :2]))
    z.sum().backward()
    assert not torch.equal(seen[-1], seen[-2])


@pytest.mark.parametrize("path", ["auto", "dense"])
def test_memory_does_not_grow_with_the_number_of_times(device, path):
    geometry = inrgrad.ConeBeam(torch.arange(24) * 15.0, (8, 8), 8.0, sod=200, sdd=400)
    A = inrgrad.Projector(geometry, inrgrad.Grid((24, 24, 24), 1.0))
    layer = INRProjection(model("hash", 4).to(device), A, count=600, path=path)

    def peak(count):
        call = {"times": torch.arange(24) % count / count, "prior": TotalVariation()}
        estimate = layer.estimate_memory(**call)
        seen = watch(layer, **call)
        assert seen.peak < estimate.total - estimate.runtime
        return seen.peak

    assert peak(24) < 1.05 * peak(2)


def test_one_backward_pass_serves_a_family_of_codes(device):
    A = projector(3)
    inr = Wrapped(lambda m, x, c: m.mlp(beside(x, c)), mlp=model("user", 5)).to(device)
    codes = nn.Embedding(3, 2).to(device)
    layer, both = INRProjection(inr, A, 1, chunk_size=700), nn.ModuleList([inr, codes])
    volumes = [dense_volume(inr, A.grid, lambda x, c=c: inr(x, c)) for c in codes.weight]
    expected = sum(A(x).square().sum() + dense_prior(x, A.grid, 0.1) for x in volumes)
    outputs = [layer(condition=code, prior=TotalVariation(0.1)) for code in codes.weight]
    got = sum(z.square().sum() + penalty for z, penalty in outputs)
    assert worst_error(gradient(got, both), gradient(expected, both)) < 1e-4
    assert relative_error(layer.volume(condition=codes.weight[1]), volumes[1]) < 1e-5


def test_an_index_as_the_condition_together_with_times():
    members = {"mlp": model("user", 5), "codes": nn.Embedding(3, 2)}
    A, inr = projector(2), Wrapped(lambda m, x, i: m.mlp(beside(x, m.codes(i))), **members)
    index = torch.tensor(2)
    z = INRProjection(inr, A, 1)(VIEWS, times=TIMES, condition=index)
    expected = by_autodiff(Wrapped(lambda m, x: m.inr(x, index), inr=inr), A, VIEWS, TIMES)
    assert worst_error(*(gradient(p.square().sum(), inr) for p in (z, expected))) < 1e-4


def test_a_condition_is_not_lost_to_a_fused_evaluation():
    class Scaled(inrgrad.Siren):
        def forward(self, points, gain=1.0):
            return gain * super().forward(points)

        def evaluate_grid(self, chunk):
            return super().evaluate_grid(chunk)

    layer = INRProjection(Scaled(2, width=8, depth=2), projector(2))
    assert relative_error(layer(condition=torch.tensor(3.0)), 3 * layer()) < 1e-5


def test_a_condition_that_is_overwritten_before_backward_is_refused():
    inr, code = Wrapped(lambda m, x, c: m.mlp(beside(x, c)), mlp=model("user", 3)), torch.ones(1)
    z = INRProjection(inr, projector(2))(condition=code)
    code.zero_()
    with pytest.raises(RuntimeError, match="inplace operation"):
        z.sum().backward()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ({"views": VIEWS, "times": range(7)}, ValueError, r"5 chosen views.* times\[views\]"),
        ({"times": [0, 1, 2, 3, 4, 5, np.nan]}, ValueError, r"finite, got nan at index \[6\]"),
        ({"times": "noon"}, TypeError, "times must be numeric"),
        ({"times": 1.7e9 + np.arange(7)}, ValueError, "can hardly tell apart; subtract the first"),
        ({"times": range(7), "return_volume": True}, ValueError, "a volume for each of the times"),
        ({"times": 0, "condition": 3}, TypeError, "condition must be a tensor, got int"),
        ({}, RuntimeError, r"failed on points of shape \(341, 2\)"),
    ],
)
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        INRProjection(model("user", 3), projector(2))(**call)


def test_a_network_with_no_place_for_the_time_is_told_so():
    with pytest.raises(RuntimeError, match=r"shape \(341, 3\), with the time last"):
        INRProjection(model("user", 2), projector(2))(times=0.5)
    with pytest.raises(ValueError, match=r"HashGrid\(dim=3\) .* plus one for a time"):
        INRProjection(model("hash", 3), projector(3)).volume(time=0.5)
    with pytest.raises(ValueError, match="expected one number"):
        INRProjection(model("user", 3), projector(2)).volume(time=[0, 1])


def test_times_that_a_hash_grid_would_clamp_get_a_warning():
    with pytest.warns(UserWarning, match="covers only times from 0 to 1, .* from 0 to 6"):
        INRProjection(model("hash", 3), projector(2))(times=range(7))
