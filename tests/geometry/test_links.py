"""A beam that is given tensors follows them and keeps their gradient, or says that it cannot."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from inrgrad import ConeBeam, FanBeam, Grid, Projector, Scan, cgls, fbp, reconstruct, to_leap
from inrgrad.phantoms.shapes import Blob, Phantom
from inrgrad.projectors.operator import as_projector
from tests.measures import relative_error
from tests.projectors.learned_beams import BEAMS, arguments, beam, central_differences, subject
from tests.scans import turn


def energy(geometry, views=None):
    grid, x = subject(geometry.ndim)
    return Projector(geometry, grid)(x.double(), views).square().sum()


@pytest.mark.parametrize("kind", BEAMS)
def test_everything_follows_an_update_that_autograd_does_not_see(kind):
    given = arguments(kind)
    learned = beam(kind, **given)
    grid, x = subject(learned.ndim)
    A, part, before = Projector(learned, grid), learned.select([3, 1]), learned.detach()
    old = A(x)
    for tensor in given.values():
        tensor.data = tensor.data * (1 + 0.02 * torch.rand_like(tensor))
    fixed = beam(kind, **{name: tensor.detach() for name, tensor in given.items()})
    torch.testing.assert_close(A(x), Projector(fixed, grid)(x))
    np.testing.assert_allclose(learned.poses().corner, fixed.poses().corner)
    np.testing.assert_allclose(part.poses().source, fixed.poses().source[[3, 1]])
    assert learned == fixed == learned.detach() != before
    torch.testing.assert_close(Projector(before, grid)(x), old)


WAYS = {
    "select": lambda geometry: geometry.select([3, 2, 1, 0]).select([0, 2]),
    "replace": lambda geometry: dataclasses.replace(geometry.select([3, 1]), det_shape=(13, 17)),
    "scan": lambda geometry: Scan(torch.zeros(geometry.shape), geometry).select([3, 1]).geometry,
    "copy": lambda geometry: copy.copy(geometry).select([3, 1]),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["helical", "matrices"])
def test_a_derived_geometry_keeps_the_gradient(kind, way):
    given = arguments(kind)
    learned, tensors = beam(kind, **given), list(given.values())
    expected = torch.autograd.grad(energy(learned, [3, 1]), tensors)
    torch.testing.assert_close(torch.autograd.grad(energy(WAYS[way](learned)), tensors), expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copied_model_learns_its_own_parameters(clone):
    model, (grid, x) = nn.Module(), subject(2)
    model.pose = nn.Parameter(torch.tensor([0.7, 15.3]))
    model.A = Projector(beam("fan", axis_offset=model.pose[0], det_center=model.pose[1]), grid)
    other = clone(model)
    other.A(x).square().sum().backward()
    assert model.pose.grad is None
    model.A(x).square().sum().backward()
    torch.testing.assert_close(other.pose.grad, model.pose.grad)
    other.pose.data += 1
    assert other.A.geometry.axis_offset == pytest.approx(model.A.geometry.axis_offset + 1)


SPELLINGS = {
    "a tuple": lambda p: (p[0], p[1]),
    "unbound": lambda p: list(p),
    "of one element each": lambda p: p.split(1),
    "with a number": lambda p: [6.3, p[1]],
    "one for both": lambda p: p[1],
    "computed": lambda p: p.flip(0).sqrt() * 2.6,
    "computed, in a tuple": lambda p: (p[0] + 0.1, p.mean()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_of_an_argument_gets_its_gradient(spelling):
    def loss(center):
        return energy(beam("helical", det_center=SPELLINGS[spelling](center)))

    center = arguments("helical")["det_center"]
    got = torch.autograd.grad(loss(center), center)[0]
    assert relative_error(got, central_differences(loss, center)) < 1e-4


def test_views_of_a_leaf_follow_it():
    table = torch.arange(12.0).view(4, 3).requires_grad_()
    geometry = beam("helical", angles_deg=table[:, 1], det_center=tuple(table[2, 1:]))
    with torch.no_grad():
        table += 1
    assert geometry.angles_deg == (2, 5, 8, 11) and geometry.det_center == (8, 9)
    assert torch.autograd.grad(energy(geometry), table)[0].count_nonzero() == 5


def test_a_parameter_that_is_thawed_later_is_learned():
    offset = nn.Parameter(torch.tensor(0.7), requires_grad=False)
    geometry = beam("fan", axis_offset=offset)
    assert not energy(geometry).requires_grad
    offset.requires_grad_()
    assert torch.autograd.grad(energy(geometry), offset)[0]


def test_an_attribute_that_was_read_earlier_keeps_its_value():
    offset = torch.tensor(0.5, requires_grad=True)
    earlier = beam("fan", axis_offset=offset).axis_offset
    offset.data += 1
    assert beam("fan", axis_offset=earlier).axis_offset == 0.5
    assert type(pickle.loads(pickle.dumps(earlier))) is float


def test_a_computed_tensor_is_refused_once_its_parents_change():
    (grid, x), shifts = subject(2), torch.zeros(4, requires_grad=True)
    geometry = beam("fan", angles_deg=torch.arange(4) * 50 + shifts)
    A, optimizer = Projector(geometry, grid), torch.optim.Adam([shifts], fused=True)
    A(x).square().sum().backward()
    with pytest.raises(RuntimeError, match="a copy of the geometry would cut their gradient"):
        copy.deepcopy(A)
    optimizer.step()
    others = geometry.select([0]), dataclasses.replace(geometry, sod=41)
    for use in lambda: A(x), geometry.detach, *(other.poses for other in others):
        with pytest.raises(RuntimeError, match="angles_deg was computed from tensors that have ch"):
            use()


def test_a_beam_pickled_before_the_newer_fields_opens():
    for geometry, fields in (beam("fan"), ["curved"]), (beam("helical"), ["tilt_deg", "roll_deg"]):
        old = copy.copy(geometry)
        for name in fields:
            del vars(old)[name]
        assert pickle.loads(pickle.dumps(old)) == geometry
        assert energy(old) == energy(geometry)


def test_a_scan_keeps_the_gradient_of_its_projections():
    gain, geometry = torch.tensor(2.0, requires_grad=True), beam("fan")
    scan = Scan(gain * torch.ones(geometry.shape), geometry).select([0, 1])
    assert torch.autograd.grad(scan.projections.sum(), gain)[0] == 2 * 31
    assert not scan.detach().projections.requires_grad


def test_cgls_has_a_gradient_by_its_data_and_its_geometry():
    grid, x = subject(2)
    y = Projector(beam("fan"), grid)(x.double())

    def loss(pair):
        A = Projector(beam("fan", axis_offset=pair[0]), grid)
        return (cgls(y ** pair[1], A, steps=3) * x).sum()

    y, pair = y.clamp(min=0.01), torch.tensor([0.2, 1.1], dtype=torch.float64, requires_grad=True)
    assert loss(pair).item() == pytest.approx(loss(pair.detach()).item(), rel=1e-9)
    got = torch.autograd.grad(loss(pair), pair)[0]
    torch.testing.assert_close(got, central_differences(loss, pair), rtol=1e-4, atol=0)


def test_fbp_follows_a_learned_geometry_and_refuses_it_a_gradient():
    offset, grid = torch.tensor(0.0, requires_grad=True), Grid((8, 8), 1.0)
    A, y = Projector(FanBeam(turn(12), 15, 1.5, 30, 55, None, offset), grid), torch.rand(12, 15)
    offset.data += 0.5
    fixed = Projector(FanBeam(turn(12), 15, 1.5, 30, 55, None, 0.5), grid)
    with torch.no_grad():
        torch.testing.assert_close(fbp(y, A), fbp(y, fixed))
    assert torch.autograd.grad(fbp(y.requires_grad_(), A).sum(), y)[0].any()
    with pytest.raises(RuntimeError, match=r"fbp has no gradient by the geometry \(axis_offset\)"):
        fbp(y, A).sum().backward()


def test_reconstruct_says_that_it_takes_a_scan_as_it_is():
    given, (grid, x) = arguments("fan"), subject(2)
    geometry = beam("fan", **given)
    scan = Scan(Projector(geometry, grid)(x / 10), geometry)
    with pytest.warns(UserWarning, match="projections and geometry no gradient"):
        result = reconstruct(scan, grid, steps=2, preset="fast")
    assert all(tensor.grad is None for tensor in given.values())
    assert torch.equal(
        result.volume, reconstruct(scan.detach(), grid, steps=2, preset="fast").volume
    )


def test_an_operator_says_that_its_own_tensors_get_no_gradient():
    class Wrapped:
        def __init__(self):
            self.A = Projector(beam("fan", **arguments("fan")), subject(2)[0])
            self.grid, self.forward, self.T = self.A.grid, self.A, self.A.T

    with pytest.warns(UserWarning, match="Wrapped holds tensors that require a gradient"):
        as_projector(Wrapped())


_ONE = torch.tensor(1.0, requires_grad=True)
MISTAKES = {
    "spacing requires a gradient, but a Grid gives it none": lambda: Grid((4, 4), _ONE),
    "center requires a gradient, but a Grid": lambda: Grid((4, 4), 1.0, (0, _ONE)),
    "radii requires a gradient, but a phantom": lambda: Blob((0, 0), _ONE),
    "geometry requires a gradient, but a phantom": lambda: Phantom([Blob((0, 0), 1)]).projections(
        beam("fan", det_spacing=_ONE)
    ),
    "LEAP can neither follow": lambda: to_leap(beam("fan", det_spacing=_ONE), Grid((4, 4), 1.0)),
    "parts of det_center must have one shape": lambda: beam("cone", det_center=(_ONE, [1, 2])),
    "sod must be positive, got -1": lambda: beam("fan", sod=-_ONE),
    "pitch must be finite": lambda: beam("helical", pitch=_ONE / 0),
    "cannot have tilt_deg or roll_deg": lambda: ConeBeam(
        [0], (4, 4), 1, 30, 60, curved=True, roll_deg=0 * _ONE
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_an_error_that_names_it(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
