import copy

import numpy as np
import pytest
import torch
from torch.profiler import ProfilerActivity, profile

import inrgrad
from inrgrad import ConeBeam, FanBeam, FilteredLeastSquares, Grid, LeastSquares, VectorBeam
from tests.measures import relative_error
from tests.scans import as_vectors, turn

FAN = FanBeam(turn(5), 13, 1.0, 50, 90)
CONE = ConeBeam(turn(4), (3, 6), 1.0, 50, 90)
ROLLING = VectorBeam(
    [as_vectors(CONE, roll=roll)[view] for view, roll in enumerate([0, 20, 90, -60])], (3, 6)
)


def ramp_matrix(size):
    """The inverse transform of |f| over one band, by quadrature."""
    f = (np.arange(20000) + 0.5) / 40000
    taps = (f * np.cos(2 * np.pi * f * np.arange(size)[:, None])).mean(1)
    return torch.tensor(taps[np.abs(np.arange(size) - np.arange(size)[:, None])])


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("weighting", ["none", "array", "function"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_value_and_gradient_match_the_formula_over_several_chunks(
    filtered, weighting, dtype, device
):
    geometry = ConeBeam(turn(50), (40, 70), 1.0, 200, 300)
    z = torch.rand(2, 1, *geometry.shape, dtype=dtype, device=device, requires_grad=True)
    y = torch.rand(geometry.shape, dtype=dtype, device=device)
    weights = {"none": None, "array": torch.exp(-y), "function": lambda y: torch.exp(-y)}[weighting]
    loss = FilteredLeastSquares(geometry) if filtered else LeastSquares()
    residual = (z - y).double() * (1 if weights is None else torch.exp(-y / 2))
    matrix = (ramp_matrix(70) if filtered else torch.eye(70)).to(residual)
    expected = (residual @ matrix * residual).sum() / 2
    got = loss(z, y, weights=weights)
    assert got.dtype == dtype
    tolerance = 1e-5 if dtype == torch.float32 else 1e-6
    assert relative_error(got, expected) < tolerance
    gradients = (torch.autograd.grad(-3 * value, z)[0] for value in (got, expected))
    assert relative_error(*gradients) < tolerance


@pytest.mark.parametrize("loss", [LeastSquares(), FilteredLeastSquares(ROLLING)])
def test_first_and_second_derivatives_by_every_input(loss):
    z, y, w = (torch.rand(ROLLING.shape, dtype=torch.float64).add(0.5) for _ in range(3))
    z.requires_grad_(), y.requires_grad_()
    for check in torch.autograd.gradcheck, torch.autograd.gradgradcheck:
        assert check(lambda z, y: loss(z, y, weights=w), (z, y), fast_mode=True)
    assert torch.autograd.gradcheck(lambda y: loss(z, y, weights=torch.exp), y, fast_mode=True)
    w.requires_grad_()
    assert torch.autograd.gradcheck(lambda w: loss(z, y, weights=w), w, fast_mode=True)


def test_a_retained_graph_gives_the_gradient_again():
    z = torch.rand(FAN.shape, requires_grad=True)
    value = 2 * FilteredLeastSquares(FAN)(z, np.zeros(FAN.shape))
    value.backward(retain_graph=True)
    value.backward()
    assert relative_error(z.grad, 4 * z.double() @ ramp_matrix(13)) < 1e-5


def test_subsets_add_up_to_the_whole():
    z, y = torch.rand(2, *ROLLING.shape)
    loss = copy.deepcopy(FilteredLeastSquares(ROLLING))
    parts = sum(loss(z[views], y[views], views) for views in ([3, 0], slice(1, 3)))
    assert relative_error(parts, loss(z, y)) < 1e-6
    with pytest.raises(ValueError, match="2 of the 4 views"):
        loss(z[:2], y[:2])
    upright = FilteredLeastSquares(CONE)
    assert relative_error(upright(z[:1], y[:1]) + upright(z[1:], y[1:]), upright(z, y)) < 1e-6


def test_an_operator_with_no_geometry_is_filtered_along_its_last_axis():
    class Identity(torch.nn.Identity):
        grid = Grid(FAN.shape, 1.0, fov=None)
        T = staticmethod(lambda y: y)

    z = torch.rand(FAN.shape, dtype=torch.float64)
    got = FilteredLeastSquares(Identity())(z, 0 * z)
    assert relative_error(got, (z @ ramp_matrix(13) * z).sum() / 2) < 1e-6


def test_autocast_and_compile_change_nothing(device):
    z, y = torch.rand(FAN.shape, device=device, requires_grad=True), torch.rand(FAN.shape)
    loss = FilteredLeastSquares(FAN)
    with torch.inference_mode():
        expected = 4 * float(loss(z, y / 2))
    with torch.autocast(device.type, torch.bfloat16):
        cast = loss(2 * z, y)
    for value in cast, torch.compile(lambda z: loss(2 * z, y), backend="aot_eager")(z):
        assert value.item() == pytest.approx(expected, rel=1e-6)
        gradient = 2 * (2 * z.cpu() - y).double() @ ramp_matrix(13)
        assert relative_error(torch.autograd.grad(value, z)[0], gradient) < 1e-5


@pytest.mark.parametrize("filtered", [False, True])
def test_the_gradient_is_the_only_array_the_size_of_the_projections(filtered):
    geometry = ConeBeam(turn(64), (128, 256), 1.0, 500, 900)
    z, y = torch.rand(geometry.shape, requires_grad=True), torch.rand(geometry.shape)
    loss = FilteredLeastSquares(geometry) if filtered else LeastSquares()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        (0.5 * loss(z, y, weights=torch.exp)).backward()
    large = [e for e in trace.events() if e.self_cpu_memory_usage >= z.nbytes / 2]
    assert [event.self_cpu_memory_usage for event in large] == [z.nbytes]


@pytest.mark.parametrize(
    ("z", "y", "options", "message"),
    [
        ((5, 12), (5, 12), {}, "5 views of 13 columns"),
        ((6, 13), (6, 13), {}, "5 views of 13 columns"),
        ((2, 13), (5, 13), {"views": [0, 1]}, r"pass y\[views\]"),
        ((5, 13), (1, 13), {}, r"y has shape \(1, 13\)"),
        ((3, 13), (3, 13), {"views": [0, 1]}, "2 views"),
        ((5, 13), (5, 13), {"weights": torch.ones(4, 13)}, "does not broadcast"),
        ((5, 13), (5, 13), {"weights": -torch.ones(13)}, "negative"),
        ((5, 13), (5, 13), {"weights": torch.full((13,), torch.nan)}, "non-finite"),
    ],
)
def test_bad_input_is_named(z, y, options, message):
    with pytest.raises(ValueError, match=message):
        FilteredLeastSquares(FAN)(torch.zeros(z), torch.zeros(y), **options)


def both_losses(geometry):
    """Each loss, with its filter as a function."""
    filtered = inrgrad.FilteredLeastSquares(geometry)
    return [(inrgrad.LeastSquares(), lambda r: r), (filtered, filtered._ramp)]


SMALL = inrgrad.ParallelBeam([0, 50, 100], 9, 1.0)


@pytest.mark.parametrize("form", ["closure", "tensor", "method"])
@pytest.mark.parametrize(("loss", "ramp"), both_losses(SMALL))
def test_learned_weights_get_their_gradient_beside_a_masked_dead_pixel(loss, ramp, form):
    z, y = torch.rand(SMALL.shape, requires_grad=True), torch.rand(SMALL.shape)
    level, mask = torch.tensor(0.3, requires_grad=True), torch.arange(9) != 4
    residual = (-level * y / 2).exp() * mask * (z - y)
    expected = torch.autograd.grad((residual * ramp(residual)).sum() / 2, [z, level])

    class Noise:
        def weights(self, y):
            return (-level * y).exp() * mask

    method = Noise().weights
    weights = {"closure": lambda y: method(y), "tensor": method(y), "method": method}[form]
    y = y.masked_fill(~mask, torch.inf)
    torch.testing.assert_close(
        torch.autograd.grad(loss(z, y, weights=weights), [z, level]), expected
    )


def test_a_learned_weight_of_zero_still_gets_its_gradient():
    z, weights = torch.rand(SMALL.shape), torch.zeros(SMALL.shape, requires_grad=True)
    inrgrad.LeastSquares()(z, torch.zeros_like(z), weights=weights).backward()
    torch.testing.assert_close(weights.grad, z.square() / 2)


@pytest.mark.parametrize("bad", [torch.inf, -torch.inf, torch.nan])
@pytest.mark.parametrize(("loss", "ramp"), both_losses(SMALL))
def test_a_zero_weight_hides_its_pixel_and_no_other(loss, ramp, bad):
    z, y = torch.rand(SMALL.shape, requires_grad=True), torch.rand(SMALL.shape)
    mask = (torch.arange(9) != 4).float()
    expected = mask * ramp(mask * (z - y)).detach()
    y[:, 4] = bad
    for weights in (mask, lambda y: y.isfinite().float()):
        value = loss(z, y, weights=weights)
        torch.testing.assert_close(torch.autograd.grad(value, z)[0], expected)
        torch.testing.assert_close(torch.func.grad(loss)(z, y, weights=weights), expected)
    y[0, 5] = bad
    assert not loss(z, y, weights=mask).isfinite()
