"""`torch.func` and forward-mode autograd on the linear maps, against their dense matrices."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

from inrgrad import FanBeam, Grid, Projector, fbp
from tests.measures import relative_error
from tests.projectors.learned_beams import central_differences
from tests.scans import turn

GRID = Grid((5, 6), 1.0)


def projector(offset=0.3):
    return Projector(FanBeam(turn(6), 9, 1.7, 30, 55, axis_offset=offset), GRID)


@pytest.fixture(params=["A", "some views", "A.T", "fbp", "learned"])
def linear(request):
    """A map, an input, and the map's matrix `[*output, *input]`."""
    A = projector(torch.tensor(0.3, requires_grad=True) if request.param == "learned" else 0.3)
    maps = {"some views": lambda x: A(x, [4, 1]), "A.T": A.T, "fbp": lambda y: fbp(y, A)}
    apply = maps.get(request.param, A)
    x = torch.rand(A.projection_shape if request.param in ("A.T", "fbp") else GRID.shape)
    with torch.no_grad():
        columns = apply(torch.eye(x.numel()).view(-1, *x.shape))
    return apply, x, columns.movedim(0, -1).unflatten(-1, x.shape)


def test_vmap_takes_any_axis_and_nests(linear):
    apply, x, matrix = linear
    batch = torch.rand(*x.shape, 2, 3)
    got = func.vmap(func.vmap(apply, -1, -1), -1, -1)(batch)
    assert relative_error(got, torch.tensordot(matrix, batch)) < 1e-5


@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd])
def test_the_jacobian_is_the_matrix(linear, jacobian):
    apply, x, matrix = linear
    assert relative_error(jacobian(apply)(x), matrix) < 1e-5


def test_gradients_of_each_member_and_the_hessian(linear):
    apply, x, matrix = linear

    def loss(x):
        return apply(x).square().sum() / 2

    normal, batch = torch.tensordot(matrix, matrix, ([0, 1], [0, 1])), torch.rand(3, *x.shape)
    assert relative_error(func.vmap(func.grad(loss))(batch), torch.tensordot(batch, normal)) < 1e-5
    assert relative_error(func.hessian(loss)(x), normal) < 1e-5


def test_dual_tensors_carry_their_tangent(linear):
    apply, x, matrix = linear
    tangent = torch.rand_like(x)
    with forward_ad.dual_level():
        got = forward_ad.unpack_dual(apply(forward_ad.make_dual(x, tangent))).tangent
    assert relative_error(got, torch.tensordot(matrix, tangent)) < 1e-5


def test_a_geometry_has_a_reverse_mode_jacobian():
    x, offset = torch.rand(GRID.shape).double(), torch.tensor(0.3).double()
    got = func.jacrev(lambda offset: projector(offset)(x))(offset)
    slopes = (projector(offset + 1e-6)(x) - projector(offset - 1e-6)(x)) / 2e-6
    assert relative_error(got, slopes) < 1e-5

    def loss(pose):
        return projector(pose[0] + pose[1] ** 2)(x).square().sum()

    pose = torch.tensor([0.1, 0.4]).double()
    assert relative_error(func.grad(loss)(pose), central_differences(loss, pose)) < 1e-5


def test_a_geometry_refuses_tangents_and_batches():
    x, offset = torch.rand(GRID.shape), torch.tensor(0.3)
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
        func.jvp(lambda offset: projector(offset)(x), (offset,), (offset,))
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="no forward-mode"):
        projector(forward_ad.make_dual(offset, offset))
    with pytest.raises(NotImplementedError, match="vmap cannot map over geometries"):
        func.vmap(lambda offset: projector(offset)(x))(torch.rand(2))


def test_a_fixed_projector_compiles_as_one_graph():
    A, x = projector(), torch.rand(GRID.shape, requires_grad=True)
    expected = A.T(A(x))
    got = torch.compile(lambda x: A.T(A(x)), backend="eager", fullgraph=True)(x)
    torch.testing.assert_close(*(torch.autograd.grad(z.sum(), x) for z in (got, expected)))
