"""Gradients by a beam's arguments, against central differences of fixed beams."""

from functools import cache

import numpy as np
import pytest
import torch

from inrgrad import FanBeam, Grid, ParallelBeam, Projector
from inrgrad.kernels.dispatch import kernels_for
from inrgrad.kernels.twins import TWIN
from inrgrad.kernels.twins.footprint import BLUR
from inrgrad.kernels.twins.voxels import voxels_of
from tests.cuda import problems
from tests.measures import relative_error
from tests.projectors.learned_beams import BEAMS, arguments, beam, central_differences, subject


def misfit(geometry, like, adjoint=False):
    """Of a projection from a displaced object's, as a calibration would have it."""
    grid, x = subject(geometry.ndim)
    A, x, y = Projector(geometry, grid), x.to(like), _measured(geometry.shape).to(like)
    return (A.T(y) * x).sum() if adjoint else (A(x) - y).square().sum()


@cache
def _measured(shape):
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    return torch.from_numpy(5 * np.exp(-3 * sum((axis - 0.2) ** 2 for axis in axes[1:])) + axes[0])


@cache
def expected(kind, adjoint=False):
    like = torch.zeros(0, dtype=torch.float64)
    return {
        name: central_differences(
            lambda moved, name=name: misfit(beam(kind, **{name: moved}), like, adjoint),
            values,
            # The table takes a far smaller tilt for rounding, and levels it.
            step=2e-3 if name in ("tilt_deg", "roll_deg") and not values else 1e-7,
        )
        for name, values in arguments(kind).items()
    }


def errors(kind, like, adjoint=False):
    given = arguments(kind)
    misfit(beam(kind, **given), like, adjoint).backward()
    return {name: relative_error(given[name].grad, expected(kind, adjoint)[name]) for name in given}


@pytest.mark.parametrize("kind", BEAMS)
def test_the_kernels_match_central_differences(kind, device, build):
    assert max(errors(kind, torch.zeros(0, device=device)).values()) < 0.01


@pytest.mark.parametrize("kind", BEAMS)
def test_the_twins_match_central_differences(kind):
    assert max(errors(kind, torch.zeros(0, dtype=torch.float64)).values()) < 1e-4


@pytest.mark.parametrize("kind", ["fan", "helical"])
def test_the_adjoint_gives_its_geometry_a_gradient(kind, device):
    assert max(errors(kind, torch.zeros(0, device=device), adjoint=True).values()) < 0.01


@pytest.mark.parametrize("name", problems.NAMES)
def test_the_kernel_matches_its_twin_on_noise(name, build):
    runs, detector = problems.projector(name).placed(torch.zeros(0))
    exact = problems.projector(name).placed(torch.zeros(0, dtype=torch.float64))[1]
    voxels = voxels_of(runs, torch.randperm(runs.count)[:101])
    weights, data = torch.randn(len(voxels)), torch.randn(detector.shape(len(runs.shape)))
    got = kernels_for(data).table_gradient(runs.shape, voxels, weights, detector, data)
    twin = TWIN.table_gradient(runs.shape, voxels, weights.double(), exact, data.double(), BLUR)
    problems.assert_same_gradient(got, twin)


@pytest.mark.parametrize("ndim", [2, 3])
def test_where_voxels_and_pixels_line_up_the_gradient_is_the_central_one(ndim, device):
    """Every edge is then at a kink, and the two one-sided derivatives are far apart."""
    grid, shape = Grid((8,) * ndim, 1.0, fov=None), (10,) * (ndim - 1)
    x, y = torch.rand(grid.shape, device=device), torch.randn(2, *shape, device=device)

    def loss(center, x):
        return (Projector(ParallelBeam([0, 90], shape, 1.0, center), grid)(x) * y).sum()

    center = torch.full((ndim - 1,), 4.5, dtype=torch.float64, requires_grad=True)
    slopes = central_differences(lambda moved: loss(moved, x.double()), center)
    assert relative_error(torch.autograd.grad(loss(center, x), center)[0], slopes) < 1e-3


def test_batches_and_repeated_views_add_up(device):
    grid, x = subject(2)
    angles, views = arguments("fan")["angles_deg"], [2, 0, 2]
    x, y = (
        torch.stack([x, x.flip(0)]).to(device),
        _measured((6, 31)).view(2, 3, 31).float().to(device),
    )

    def loss(angles, x):
        return (Projector(beam("fan", angles_deg=angles), grid)(x, views) * y).sum()

    slopes = central_differences(lambda moved: loss(moved, x.double()), angles)
    assert relative_error(torch.autograd.grad(loss(angles, x), angles)[0], slopes) < 0.01
    assert not slopes[1]


def test_the_gradient_is_the_same_to_the_bit_for_any_number_of_threads():
    grid, found, threads = Grid((120, 120), 0.2), [], torch.get_num_threads()
    x = torch.rand(grid.shape)
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            angles = arguments("fan")["angles_deg"]
            Projector(beam("fan", angles_deg=angles), grid)(x).square().sum().backward()
            found.append(angles.grad)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*found)


def test_a_backward_pass_meets_the_geometry_of_its_forward_pass():
    grid, x = subject(2)
    offset, x = torch.tensor(0.7, requires_grad=True), x.clone().requires_grad_()
    A = Projector(beam("fan", axis_offset=offset), grid)
    before, late = torch.autograd.grad(A(x).square().sum(), (x, offset)), A(x).square().sum()
    offset.data += 3
    torch.testing.assert_close(torch.autograd.grad(late, (x, offset)), before)


def test_descent_finds_a_displaced_axis():
    grid, x = subject(2)
    y, offset = Projector(beam("fan"), grid)(x), torch.tensor(-1.0, requires_grad=True)
    A = Projector(beam("fan", axis_offset=offset), grid)
    optimizer = torch.optim.SGD([offset], lr=0.002, fused=True)
    for _ in range(25):
        optimizer.zero_grad()
        (A(x) - y).square().sum().backward()
        optimizer.step()
    assert A.geometry.axis_offset == pytest.approx(0.7, abs=1e-3)


def test_second_derivatives_pass_through_the_volume_but_not_the_geometry():
    grid, x = subject(2)
    x = x.double().requires_grad_()

    def steepness(offset):
        z = Projector(beam("fan", axis_offset=offset), grid)(x)
        return torch.autograd.grad(z.square().sum(), x, create_graph=True)[0].square().sum()

    offset = arguments("fan")["axis_offset"]
    got = torch.autograd.grad(steepness(offset), offset)[0]
    assert relative_error(got, central_differences(steepness, offset)) < 1e-4
    z = Projector(beam("fan", axis_offset=offset), grid)(x)
    (slope,) = torch.autograd.grad(z.square().sum(), offset, create_graph=True)
    with pytest.raises(RuntimeError, match="geometry cannot be differentiated again"):
        slope.backward()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("sod", 5.0, "source is inside the grid.*sod is 5 mm"),
        ("det_spacing", -1.0, "det_spacing must stay positive"),
        ("det_spacing", 40.0, "det_spacing is 40 mm"),
        ("axis_offset", torch.nan, "pose of view 0 degenerate, NaN or infinite"),
    ],
)
def test_an_update_to_an_impossible_geometry_is_refused(name, value, message):
    (grid, x), learned = subject(2), arguments("fan")[name]
    A = Projector(beam("fan", **{name: learned}), grid)
    learned.data.fill_(value)
    with pytest.raises(ValueError, match=message):
        A(x)


def test_an_update_may_turn_the_detector_over():
    (grid, x), roll = subject(3), torch.tensor(0.0, requires_grad=True)
    A = Projector(beam("cone", roll_deg=roll), grid)
    roll.data.fill_(170)
    torch.testing.assert_close(A(x), Projector(beam("cone", roll_deg=170), grid)(x))


def test_a_learned_projector_holds_no_parameters():
    """So a cast of the module does not round them, and an optimiser gets them only once."""
    sod = torch.nn.Parameter(torch.tensor(40.1))
    A = Projector(FanBeam([0], 9, 1.0, sod, 60), Grid((4, 4), 1.0)).half()
    assert not list(A.parameters()) and sod.dtype == torch.float32
