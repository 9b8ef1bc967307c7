"""Conversions to and from the real LEAP, checked by projecting in both libraries."""

from importlib.util import find_spec

import numpy as np
import pytest

from inrgrad import ConeBeam, FanBeam, Grid, LeapProjector, ParallelBeam, Projector, VectorBeam
from inrgrad.projectors.leap_geometry import from_leap, to_leap
from tests.measures import relative_error
from tests.projectors.leap_models import KINDS, blob, call_directly, leap_model, new_model

needs_leap = pytest.mark.skipif(not find_spec("leapctype"), reason="LEAP is not installed")

ANGLES = np.arange(10) * 37.0 + 5
SLICE = Grid((20, 22), 0.8, (-0.4, 0.6))
VOLUME = Grid((14, 20, 22), (0.9, 0.8, 0.8), (0.3, -0.4, 0.6))
CUBIC = Grid((14, 20, 22), 0.8, (0.3, -0.4, 0.6), fov=None)


def cone(**options):
    return ConeBeam(ANGLES, (26, 34), (1.5, 1.6), 60, 120, (12.7, 16.2), **options)


SCANS = {
    "parallel": (ParallelBeam(ANGLES, 34, 0.8, 16.2), SLICE),
    "parallel 3D": (ParallelBeam(ANGLES, (14, 34), (0.9, 0.8), (6.5 - 1 / 3, 16.2)), VOLUME),
    "fan": (FanBeam(ANGLES, 34, 1.6, 60, 120, 16.2, 1.1), SLICE),
    "detector on the axis": (FanBeam(ANGLES, 34, 0.8, 60, 60), SLICE),
    "clockwise": (FanBeam(-ANGLES, 34, 1.6, 60, 120), SLICE),
    "shuffled": (FanBeam(ANGLES[[3, 0, 7, 1]], 34, 1.6, 60, 120), SLICE),
    "one view": (cone().select([2]), VOLUME),
    "cone": (cone(axis_offset=1.1), VOLUME),
    "curved": (cone(curved=True), VOLUME),
    # Far enough that LEAP does not take it for upright, where it misplaces the detector.
    "leaning": (cone(tilt_deg=20, roll_deg=-2, z_offset=0.5), CUBIC),
    "helical": (cone(pitch=4.0, z_offset=-1.0), VOLUME),
}
VECTORS = VectorBeam.from_poses(cone(axis_offset=1.1).poses(), (26, 34))


@pytest.mark.parametrize("kind", KINDS)
def test_from_leap_projects_as_leap_does(kind):
    leapct = leap_model(kind)
    geometry, grid = from_leap(leapct)
    x = blob(grid)
    assert relative_error(Projector(geometry, grid)(x), call_directly(leapct, x)) < 0.02


@needs_leap
@pytest.mark.parametrize("name", SCANS)
def test_to_leap_projects_as_the_geometry_does(name):
    geometry, grid = SCANS[name]
    x = blob(grid) * grid.mask()
    expected = Projector(geometry, grid)(x).squeeze()
    assert relative_error(call_directly(to_leap(geometry, grid), x), expected) < 0.02


@pytest.mark.filterwarnings("error:the backprojection")
@pytest.mark.parametrize("center", [3.3, 7.5, 12.0])
@pytest.mark.parametrize("kind", ["parallel", "fan", "cone", "curved"])
def test_a_field_of_view_wider_than_the_detector_is_projected_whole(kind, center):
    new_model()
    rows = (26, 16), (1.5, 1.6), 60, 120, (12.7, center)
    geometry = {
        "parallel": ParallelBeam(ANGLES, 16, 0.8, center),
        "fan": FanBeam(ANGLES, 16, 1.6, 60, 120, center, -2.5),
        "cone": ConeBeam(ANGLES, *rows, 2.5),
        "curved": ConeBeam(ANGLES, *rows, curved=True),
    }[kind]
    grid = SLICE if geometry.ndim == 2 else VOLUME
    ours, theirs = Projector(geometry, grid), LeapProjector(to_leap(geometry, grid))
    x = blob(grid) ** 0.2
    assert relative_error(theirs(x), ours(x)) < 0.01
    assert relative_error(theirs.T(ours(x)), ours.T(ours(x))) < 0.01


@pytest.mark.filterwarnings("ignore:the backprojection")
@needs_leap
def test_vectors_with_an_offset_detector_are_projected_where_they_say():
    x = blob(CUBIC) ** 2
    for leapct in to_leap(VECTORS, CUBIC), leap_model("modular"):
        expected = Projector(*from_leap(leapct))(x)
        assert relative_error(LeapProjector(leapct)(x), expected) < 0.02
    assert np.allclose(from_leap(to_leap(VECTORS, CUBIC))[0].vectors, VECTORS.vectors, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the backprojection")
def test_a_tilted_detector_becomes_vectors():
    leapct = leap_model("cone")
    leapct.set_volume(22, 20, 14, 0.8, 0.8, 0.6, -0.4, 0.3)
    leapct.set_tiltAngle(4.0)
    geometry, grid = from_leap(leapct)
    x = blob(grid) ** 3
    tilted = LeapProjector(leapct)(x)
    assert relative_error(Projector(geometry, grid)(x), tilted) < 0.025
    leapct.set_tiltAngle(0.0)
    assert relative_error(LeapProjector(leapct)(x), tilted) > 0.04


@needs_leap
@pytest.mark.parametrize("fov", ["cylinder", None, np.arange(440).reshape(20, 22) % 3 == 0])
@pytest.mark.parametrize("center", [0, (-0.4, 0.6)])
def test_a_round_trip_keeps_the_geometry_and_the_field_of_view(fov, center):
    geometry, grid = SCANS["fan"][0], Grid((20, 22), 0.8, center, fov)
    got, got_grid = from_leap(to_leap(geometry, grid))
    assert got_grid == grid
    assert np.allclose(got.angles_deg, geometry.angles_deg, atol=1e-4)
    assert (got.sod, got.sdd, got.axis_offset, got.det_center) == (60, 120, 1.1, (16.2,))


def test_a_fan_of_several_rows_has_no_geometry():
    with pytest.raises(ValueError, match="only through LeapProjector"):
        from_leap(leap_model("fan rows"))


def test_what_leap_cannot_hold_is_refused():
    new_model()
    with pytest.raises(ValueError, match="one slice in each row"):
        to_leap(SCANS["parallel 3D"][0], CUBIC)
    skewed = np.array(VECTORS.vectors)
    skewed[:, 9:] += 0.1 * skewed[:, 6:9]
    with pytest.raises(ValueError, match="rectangular pixels"):
        to_leap(VectorBeam(skewed, (26, 34)), CUBIC)
