"""A network that is another function in the backward pass is refused, whatever changed it."""

import pytest
import torch
from torch import nn

from inrgrad import INRProjection, Prior
from tests.layer.problems import (
    Wrapped,
    beside,
    dense_volume,
    gradient,
    model,
    projector,
    worst_error,
)

A = projector(2)
REFUSAL = "not the function that it was .* times= or condition="


def an_attribute():
    inr = Wrapped(lambda m, x: m.mlp(beside(x, [m.time])), mlp=model("user", 3), time=0.0)
    return inr, lambda: setattr(inr, "time", 0.01)


def a_closure():
    state = {"time": 0.0}
    inr = Wrapped(lambda m, x: m.mlp(beside(x, [state["time"]])), mlp=model("user", 3))
    return inr, lambda: state.update(time=1.0)


def a_buffer_in_place():
    inr = model("fourier", 2)
    return inr, lambda: inr.wave_vectors.mul_(1.01)


def the_mode():
    inr = Wrapped(lambda m, x: m.mlp(x) if m.training else m.mlp(x).tanh(), mlp=model("siren", 2))
    return inr, inr.eval


def dropout_switched_on():
    inr = model("user", 2).insert(1, nn.Dropout(0.5)).eval()
    return inr, inr.train


def a_new_hook():
    inr = model("hash", 2)
    return inr, lambda: inr.register_forward_hook(lambda module, x, values: 2 * values)


def another_last_layer():
    inr = nn.Sequential(model("hash", 2), nn.Softplus())
    return inr, lambda: inr.__setitem__(1, nn.Sigmoid())


def an_activation():
    inr = nn.Sequential(model("hash", 2), nn.Softplus())
    return inr, lambda: setattr(inr[1], "beta", 5.0)


def the_index_of_equal_codes():
    members = {"mlp": model("user", 4), "codes": nn.Parameter(torch.zeros(3, 2)), "index": 0}
    inr = Wrapped(lambda m, x: m.mlp(beside(x, m.codes[m.index])), **members)
    return inr, lambda: setattr(inr, "index", 1)


def the_index_of_equal_free_codes():
    codes = torch.zeros(3, 2, requires_grad=True)
    inr = Wrapped(lambda m, x: m.mlp(beside(x, m.code)), mlp=model("user", 4), code=codes[0])
    return inr, lambda: setattr(inr, "code", codes[1])


def a_code_that_is_detached():
    code = torch.ones(2, requires_grad=True).sin()
    inr = Wrapped(lambda m, x: m.mlp(beside(x, m.code)), mlp=model("user", 4), code=code)
    return inr, lambda: setattr(inr, "code", code.detach())


def a_code_that_comes_to_want_a_gradient():
    inr = Wrapped(lambda m, x: m.mlp(beside(x, m.code)), mlp=model("user", 4), code=torch.ones(2))
    return inr, lambda: setattr(inr, "code", torch.ones(2, requires_grad=True))


def the_time_of_a_warp_that_starts_at_rest():
    members = {"mlp": model("user", 2), "warp": nn.Linear(3, 2), "time": 0.2}
    inr = Wrapped(lambda m, x: m.mlp(x + m.warp(beside(x, [m.time]))), **members)
    for parameter in inr.warp.parameters():
        nn.init.zeros_(parameter)
    return inr, lambda: setattr(inr, "time", 0.7)


def the_time_of_a_fresh_hash_grid():
    grid = model("hash", 3)
    nn.init.uniform_(grid.table, -1e-6, 1e-6)
    inr = Wrapped(lambda m, x: m.grid(beside(x, [m.time])), grid=grid, time=0.2)
    return inr, lambda: setattr(inr, "time", 0.7)


@pytest.mark.parametrize(
    "make",
    [
        an_attribute,
        a_closure,
        a_buffer_in_place,
        the_mode,
        dropout_switched_on,
        a_new_hook,
        another_last_layer,
        an_activation,
        the_index_of_equal_codes,
        the_index_of_equal_free_codes,
        a_code_that_is_detached,
        a_code_that_comes_to_want_a_gradient,
        the_time_of_a_warp_that_starts_at_rest,
        the_time_of_a_fresh_hash_grid,
    ],
)
def test_a_change_before_backward_is_refused(make):
    inr, change = make()
    z = INRProjection(inr, A)()
    z.sum().backward(retain_graph=True)
    inr.zero_grad()
    change()
    with pytest.raises(RuntimeError, match=REFUSAL):
        z.sum().backward()
    assert all(parameter.grad is None for parameter in inr.parameters())


def test_a_change_after_backward_or_one_that_is_undone_is_fine():
    inr, _ = an_attribute()
    layer = INRProjection(inr, A, 1)
    for time in (0.3, 0.9):
        inr.time = time
        z = layer()
        inr.time = 5.0
        layer.volume()
        inr.time = time
        expected = gradient(A(dense_volume(inr, A.grid)).square().sum(), inr)
        assert worst_error(gradient(z.square().sum(), inr), expected) < 1e-4


def test_a_change_that_leaves_the_values_alone_is_fine():
    inr = model("hash", 2)
    expected = gradient(A(dense_volume(inr, A.grid)).square().sum(), inr)
    z = INRProjection(inr, A, 1)()
    inr.eval().history = torch.rand(3)
    assert worst_error(gradient(z.square().sum(), inr), expected) < 1e-4
    assert not inr.training
    assert len(inr.history) == 3


def test_a_buffer_that_is_replaced_is_put_back_for_backward():
    inr = model("fourier", 2)
    expected = gradient(A(dense_volume(inr, A.grid)).square().sum(), inr)
    z = INRProjection(inr, A, 1)()
    inr.wave_vectors = 2 * inr.wave_vectors
    assert worst_error(gradient(z.square().sum(), inr), expected) < 1e-4


def test_a_network_that_drifts_a_little_on_every_call_still_trains():
    inr = model("user", 2)
    nn.utils.spectral_norm(inr[0])  # a step of power iteration in each call
    for _ in range(8):
        inr(torch.rand(1, 2))
    layer, optimizer = INRProjection(inr, A, 1), torch.optim.SGD(inr.parameters(), 1e-6)
    for _ in range(5):
        optimizer.zero_grad()
        layer().square().sum().backward()
        optimizer.step()
    got = gradient(layer().square().sum(), inr)
    assert worst_error(got, gradient(A(dense_volume(inr, A.grid)).square().sum(), inr)) < 0.02


def test_a_prior_that_changes_before_backward_is_refused():
    class Annealed(Prior):
        reach, strength = 0, 1.0

        def terms(self, blocks):
            return self.strength * blocks.values.square()

    prior = Annealed()
    _, penalty = INRProjection(model("user", 2), A)(prior=prior)
    prior.strength = 0.9
    with pytest.raises(RuntimeError, match="the prior is not the function that it was"):
        penalty.backward()


MIXINGS = {
    "convolution": lambda m, v: m.conv(v.T[None])[0].T,
    "the point before": lambda m, v: v + 0.5 * v.roll(1, 0),
    "every other point": lambda m, v: v - 0.1 * v.roll(2, 0),
    "cumulative sum": lambda m, v: v.cumsum(0),
}


@pytest.mark.parametrize("start", [1, 1e-4])
@pytest.mark.parametrize("kind", MIXINGS)
def test_a_network_that_mixes_neighbouring_points_is_refused_on_first_use(kind, start):
    grid = model("hash", 2)
    grid.table.data *= start
    inr = nn.Sequential(grid, Wrapped(MIXINGS[kind], conv=nn.Conv1d(1, 1, 3, padding=1)))
    layer = INRProjection(inr, A)
    for use in (layer, layer.volume):
        with pytest.raises(ValueError, match="mixes the points of a batch"):
            use()


def test_a_network_that_learns_to_mix_its_points_is_refused_then():
    mixing = Wrapped(lambda m, v: v + m.gain * v.roll(1, 0), gain=nn.Parameter(torch.zeros(())))
    layer = INRProjection(nn.Sequential(model("siren", 2), mixing), A)
    layer().sum().backward()
    mixing.gain.data.fill_(0.1)
    with pytest.raises(ValueError, match="mixes the points of a batch"):
        layer()
