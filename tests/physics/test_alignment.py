from dataclasses import replace

import numpy as np
import pytest
import torch

from inrgrad import Alignment, ConeBeam, FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from inrgrad.phantoms import Blob, Phantom
from inrgrad.physics.alignment import Misalignment, Turntable
from tests.measures import relative_error

ANGLES = np.arange(12) * 30.0
CONE = ConeBeam(ANGLES, (16, 22), (1.8, 1.5), 60, 100)
BEAMS = {
    "parallel": ParallelBeam(ANGLES, 22, 1.0),
    "parallel 3D": ParallelBeam(ANGLES, (16, 22), (1.1, 1.0)),
    "fan": FanBeam(ANGLES, 22, 1.5, 60, 100),
    "curved fan": FanBeam(ANGLES, 22, 1.5, 60, 100, curved=True),
    "cone": CONE,
    "curved cone": replace(CONE, curved=True),
}
VECTORS = VectorBeam.from_poses(CONE.poses(), CONE.det_shape)


def blobs(ndim, shift=0.0):
    centres = np.array([[2.5, -1, 1], [-3, 2, -2]])[:, :ndim] + shift
    return Phantom([Blob(centre, 1.7) for centre in centres])


@pytest.mark.parametrize("beam", BEAMS.values(), ids=BEAMS)
def test_shifts_are_an_object_that_has_moved(beam):
    shifts = np.random.default_rng(0).normal(size=(12, beam.ndim))
    views = [blobs(beam.ndim, shifts[k]).projections(beam.select([k])) for k in range(12)]
    moved, grid = replace(beam, shifts=shifts), Grid((48,) * beam.ndim, 0.45, fov=None)
    projected = Projector(moved, grid)(blobs(beam.ndim).volume(grid))
    assert relative_error(projected, torch.cat(views)) < 0.04
    assert relative_error(blobs(beam.ndim).projections(moved.select([7])), views[7]) < 1e-5


def test_a_leaning_parallel_beam_is_a_distant_cone():
    lean = {"tilt_deg": 20, "roll_deg": -8}
    cone = ConeBeam(ANGLES, (16, 22), (1.1, 1.0), 1e5, 1e5, **lean)
    beam, grid = replace(BEAMS["parallel 3D"], **lean), Grid((40, 40, 40), 0.5, fov=None)
    projected = Projector(beam, grid)(blobs(3).volume(grid))
    assert relative_error(projected, blobs(3).projections(cone, 3)) < 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"shifts": np.zeros((12, 3))}, r"shape \(12, 2\)"), ({"roll_deg": 1}, "2D beam")],
)
def test_what_a_2d_beam_cannot_have_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(BEAMS["parallel"], **changes)


@pytest.mark.parametrize("name", Misalignment._fields)
def test_vectors_move_as_the_circle_does(name):
    size = {"shifts": (12, 3), "angles_deg": (12,)}.get(name, ())
    change = Misalignment(**{name: 1 + torch.rand(size, dtype=torch.float64)})
    circle, vectors = (Turntable(beam).moved(change).poses() for beam in (CONE, VECTORS))
    assert not np.allclose(circle.corner, CONE.poses().corner)
    for part in "source", "corner", "col_step", "row_step":
        assert np.allclose(getattr(circle, part), getattr(vectors, part), atol=1e-6)


@pytest.mark.parametrize("beam", [*BEAMS.values(), VECTORS], ids=[*BEAMS, "vectors"])
def test_every_parameter_gets_a_gradient(beam):
    alignment, grid = Alignment(beam), Grid((16,) * beam.ndim, 1.0)
    projected = Projector(alignment(), grid)(blobs(beam.ndim).volume(grid))
    assert torch.allclose(
        projected, Projector(beam, grid)(blobs(beam.ndim).volume(grid)), atol=1e-3
    )
    (projected * torch.rand_like(projected)).sum().backward()
    assert all(parameter.grad.abs().max() > 1e-4 for parameter in alignment.parameters())


def test_a_move_a_turn_or_a_scale_of_the_object_changes_nothing():
    alignment, frames = Alignment(CONE), Turntable(CONE).frames
    with torch.no_grad():
        alignment.shifts += frames.float() @ torch.tensor([1.0, -2, 3]) + torch.tensor([0, 4.0, 0])
        alignment.angles_deg += 5
    assert np.allclose(alignment().poses().corner, CONE.poses().corner, atol=1e-5)


def test_descent_finds_an_axis_that_is_off():
    beam, grid = BEAMS["parallel"], Grid((32, 32), 0.6)
    x, y = blobs(2).volume(grid), blobs(2).projections(replace(beam, det_center=11.7))
    alignment = Alignment(beam)
    optimizer = torch.optim.Adam([alignment.axis_offset], 0.1, betas=(0.5, 0.99))
    for _ in range(40):
        optimizer.zero_grad()
        (Projector(alignment(), grid)(x) - y).square().sum().backward()
        optimizer.step()
    assert alignment().det_center[0] == pytest.approx(11.7, abs=0.05)
