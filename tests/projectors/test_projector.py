"""`Projector` as a torch module: its inputs, its gradients and its errors."""

import copy
import pickle

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from inrgrad.kernels import ops
from tests.measures import relative_error
from tests.scans import turn

FAN = FanBeam(turn(5, start=7), 19, 1.3, 30, 55, 8.6, 0.4)
CONE = ConeBeam(turn(5, start=7), (7, 9), (1.9, 2.3), 30, 55, (3.2, 4.4))


@pytest.fixture(params=["2D", "3D"])
def projector(request):
    if request.param == "2D":
        return Projector(FAN, Grid((9, 11), (1.0, 0.8)))
    return Projector(CONE, Grid((4, 6, 5), (1.2, 1.0, 1.3)))


@pytest.fixture
def x(projector, device):
    return torch.rand(projector.grid.shape, device=device)


@pytest.fixture
def y(projector, device):
    return torch.rand(projector.projection_shape, device=device)


def test_each_direction_is_the_others_backward(projector, x, y):
    ax, aty = projector(x.requires_grad_()), projector.T(y.requires_grad_())
    torch.testing.assert_close(torch.autograd.grad(ax, x, y)[0], aty)
    torch.testing.assert_close(torch.autograd.grad(aty, y, x)[0], ax)


def test_first_and_second_derivatives_match_finite_differences(projector, x):
    def squared(volume):
        return projector(volume, views=[1]) ** 2

    inputs = (x.double().requires_grad_(),)
    options = {"fast_mode": True, "nondet_tol": 1e-10 * x.is_cuda}  # a GPU sums in any order
    assert torch.autograd.gradcheck(squared, inputs, **options)
    assert torch.autograd.gradgradcheck(squared, inputs, **options)


def test_the_gradient_of_a_sum_is_the_adjoint_of_ones(projector, x, y):
    projector(x.requires_grad_()).sum().backward()  # its cotangent has strides of 0
    torch.testing.assert_close(x.grad, projector.T(torch.ones_like(y)))


def test_voxels_outside_the_field_of_view_count_as_zero(projector, x, y):
    inside = projector.grid.mask().to(x.device)
    assert not inside.all()
    torch.testing.assert_close(projector(x.where(inside, torch.nan)), projector(x * inside))
    assert not projector.T(y)[~inside].any()


def test_batch_dimensions_are_projected_one_by_one(projector, x, y):
    scales = torch.rand(2, 3, device=x.device)
    for apply, data in [(projector, x), (projector.T, y)]:
        batch = (scales.view(2, 3, *[1] * data.ndim) * data).requires_grad_()
        got = apply(batch)
        torch.testing.assert_close(got, scales.view(2, 3, *[1] * data.ndim) * apply(data))
        assert torch.autograd.grad(got.sum(), batch)[0].shape == batch.shape
        assert apply(batch[:0]).shape == (0, *got.shape[1:])


@pytest.mark.parametrize(
    "views", [[3, 0, 3], slice(1, None, 2), [-1], np.array([True, False, True, False, False])]
)
def test_views_are_picked_as_by_indexing(projector, x, y, views):
    indices = torch.arange(5, device=x.device)[views]
    torch.testing.assert_close(projector(x, views), projector(x)[indices])
    spread = torch.zeros_like(y).index_add(0, indices, y[indices])
    torch.testing.assert_close(projector.T(y[indices], views), projector.T(spread))
    part = Projector(projector.geometry.select(views), projector.grid)
    torch.testing.assert_close(part(x), projector(x, views))


SPELLINGS = {
    "transposed": lambda t: t.transpose(0, -1).contiguous().transpose(0, -1),
    "strided": lambda t: torch.stack([t, -t], -1)[..., 0],
    "unaligned": lambda t: torch.cat([t.new_zeros(1), t.flatten()])[1:].view_as(t),
    "lazily negated": lambda t: torch.complex(t, -t).conj().imag,
    "float64": lambda t: t.double(),
    "array": lambda t: t.cpu().numpy(),
    "reversed array": lambda t: t.flip(0).cpu().numpy()[::-1],
    "big-endian array": lambda t: t.cpu().numpy().astype(">f4"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_layout_of_the_input_gives_the_same_result(projector, x, y, spelling):
    for apply, data in [(projector, x), (projector.T, y)]:
        got = apply(SPELLINGS[spelling](data))
        assert got.dtype == (torch.float64 if spelling == "float64" else torch.float32)
        assert relative_error(got, apply(data)) < 1e-5


@pytest.mark.parametrize("dtype", [torch.bool, torch.int16, torch.float16, torch.bfloat16])
def test_narrow_types_are_projected_in_float32(projector, x, dtype):
    narrow = (3 * x).to(dtype)
    torch.testing.assert_close(projector(narrow), projector(narrow.float()))


def test_copies_and_casts_of_the_module_project_alike(projector, x):
    expected = projector(x)
    for other in copy.deepcopy(projector).half(), pickle.loads(pickle.dumps(projector)):
        torch.testing.assert_close(other(x), expected)
    assert not projector.state_dict()


def test_a_first_call_in_inference_mode_does_not_spoil_later_gradients(projector, x, y):
    with torch.inference_mode():
        projector(x)
    projector(x.requires_grad_()).backward(y)
    torch.testing.assert_close(x.grad, projector.T(y))


def test_the_operators_pass_opcheck(projector, x, y):
    setting = ops._flatten(*projector.placed(x))
    torch.library.opcheck(torch.ops.inrgrad.project, (x.requires_grad_(), *setting))
    torch.library.opcheck(torch.ops.inrgrad.backproject, (y.requires_grad_(), *setting))


def test_the_backprojection_of_fbp_weights_by_the_magnification_squared(projector, y, build):
    wide = type(projector.geometry)([0], [41] * (y.ndim - 1), 0.9, 30, 55)
    ones = y.new_ones(wide.shape)
    got = Projector(wide, projector.grid).backproject_filtered([(slice(None), ones)])
    depth = 30 + torch.from_numpy(projector.grid.positions()[-2])[:, None]
    assert relative_error(got, (55 / depth) ** 2 * projector.grid.mask()) < 2e-3


def test_voxels_past_the_first_two_billion_are_projected(device, build):
    geometry = ParallelBeam([0], (4, 4), 1.0, (3.5 - 2**19, 3.5 - 32))
    projector = Projector(geometry, Grid((2**20, 64, 64), 1.0, fov=None))
    like = torch.ones(3, device=device)
    runs, detector = projector.placed(like)
    assert runs.count == 2**32
    kernels = ops.kernels_for(like)
    sums = kernels.start_projection(detector, 3)
    kernels.project_chunk(runs, runs.count - 3, like, detector, sums)
    expected = torch.zeros(1, 4, 4, device=device)
    expected[0, 1:, 3] = 1  # the top three voxels of the last line
    torch.testing.assert_close(kernels.finish_projection(detector, 3, sums), expected)
    values = torch.zeros_like(like)
    kernels.backproject_chunk(runs, runs.count - 3, detector, expected, values)
    torch.testing.assert_close(values, like)


_GRID = Grid((9, 11), 1.0)
_PLANAR = Projector(FAN, _GRID)
_HEMISPHERE = [[0, 0, -4.05, 0, 0, 0, 400, 0, 0, 0, 400, 0]]

MISTAKES = {
    r"shape \(11, 9\) but the grid has shape \(9, 11\)": lambda: _PLANAR(torch.ones(11, 9)),
    r"shape \(5, 18\) but the geometry has 5 views of 19": lambda: _PLANAR.T(torch.ones(5, 18)),
    r"shape \(5, 19\) but the geometry has 2 views": lambda: _PLANAR.T(torch.ones(5, 19), [0, 1]),
    "must be a real tensor or array, got list": lambda: _PLANAR([[1.0]]),
    "got torch.complex64": lambda: _PLANAR(torch.ones(9, 11) * 1j),
    "view 5 is out of range": lambda: _PLANAR(torch.ones(9, 11), [5]),
    "views is empty": lambda: _PLANAR(torch.ones(9, 11), []),
    "views must be a list of integers": lambda: _PLANAR(torch.ones(9, 11), [0.5]),
    "takes a geometry.*got Grid and FanBeam": lambda: Projector(_GRID, FAN),
    "the geometry is 3D.*the grid is 2D": lambda: Projector(CONE, _GRID),
    "source is inside the grid.*64 x 64 mm and sod is 30": lambda: Projector(
        FAN, Grid((64, 64), 1.0)
    ),
    "source is inside the grid.*in view 2": lambda: Projector(FAN, Grid((4, 4), 1.0, (26, 15))),
    "det_spacing is 400 mm.*not of the detector": lambda: Projector(
        FanBeam([0], 512, 400, 300, 600), _GRID
    ),
    "rays through the grid spread too widely": lambda: Projector(
        VectorBeam(_HEMISPHERE, (9, 9)), Grid((8, 8, 8), 1.0)
    ),
    "no projections to backproject": lambda: _PLANAR.backproject_filtered([]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_an_error_that_names_it(message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        MISTAKES[message]()
