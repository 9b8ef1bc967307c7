import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Scan, VectorBeam
from inrgrad.geometry.extent import default_grid, window_of
from inrgrad.geometry.rays import Rays
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise
from inrgrad.preparation.coverage import coverage, support_grid
from tests.scans import as_vectors, turn

CONE = ConeBeam(turn(12), (20, 32), (3.0, 2.0), 100, 200)
FAN = FanBeam(turn(40), 64, 1.0, 200, 400)


def scan_of(geometry, center, radii):
    return Scan(Phantom([Ellipsoid(center, radii, 0.05)]).projections(geometry), geometry)


@pytest.mark.parametrize(
    ("geometry", "shape", "spacing", "center"),
    [
        (FAN, (64, 64), 0.5, 0),
        (ParallelBeam(turn(9, 180), 64, 0.3, 29), (64, 64), 0.3, 0),
        (ParallelBeam(turn(9), 64, 0.3, 9.5), (108, 108), 0.3, 0),
        (ParallelBeam(turn(9), (2, 64), (2, 0.3), (-1, 31)), (2, 64, 64), (2, 0.3, 0.3), (3, 0, 0)),
        (CONE, (20, 32, 32), (1.5, 1, 1), 0),
        (ConeBeam([0, 90, 720], (20, 32), 2, 100, 200, pitch=15), (50, 32, 32), 1, 0),
        (
            VectorBeam(as_vectors(CONE, shift=(4, -5, 6)), (20, 32)),
            (20, 32, 32),
            (1.5, 1, 1),
            (6, -5, 4),
        ),
        (VectorBeam(as_vectors(CONE, roll=90), (20, 32)), (32, 20, 20), (1, 1.5, 1.5), 0),
    ],
)
def test_the_default_grid_is_the_detector_at_the_axis(geometry, shape, spacing, center):
    grid = default_grid(geometry)
    assert grid.shape == shape
    np.testing.assert_allclose(grid.spacing, spacing)
    np.testing.assert_allclose(grid.center, center, atol=1e-9)


def test_a_scanner_on_its_side_gets_a_box():
    grid = default_grid(VectorBeam(as_vectors(CONE, lean=90), CONE.det_shape))
    assert (grid.shape, grid.fov) == ((32, 30, 32), None)


def test_coverage_against_closed_forms():
    scan = scan_of(ParallelBeam(turn(90, 180), 200, 0.1), (0, 0), 8)
    assert coverage(scan, Grid((200, 200), 0.2)).seen_by_all == pytest.approx(1 / 4, abs=0.02)
    assert coverage(scan, Grid((200, 200), 0.1)).warnings() == ()
    small = coverage(scan, Grid((80, 80), 0.1))
    assert small.signal_outside == pytest.approx(2 / 3 - np.sqrt(3) / (2 * np.pi), abs=0.01)
    assert "39% of the attenuation" in small.warnings()[0]
    slab = scan_of(ParallelBeam(turn(9), (4, 20), 1), (0, 0, 0), 8)
    tall = coverage(slab, Grid((10, 20, 20), 1))
    assert tall.unseen == pytest.approx(0.6, abs=0.02)
    assert (tall.overfills_width, tall.overfills_height) == (False, True)


def test_only_the_outer_side_of_a_displaced_detector_counts_as_overfilled():
    geometry = FanBeam(turn(40), 64, 1.0, 200, 400, det_center=10)
    grid = default_grid(geometry)
    assert not coverage(scan_of(geometry, (0, 0), 22), grid).overfills_width
    assert "wider than the detector" in coverage(scan_of(geometry, (0, 0), 30), grid).warnings()[-1]


@pytest.mark.parametrize(("geometry", "center"), [(FAN, (2, -1)), (CONE, (2, -1, 1))])
def test_an_object_that_fits_needs_no_support_even_in_noise(geometry, center):
    grid = default_grid(geometry)
    noisy = add_poisson_noise(scan_of(geometry, center, 10).projections, 1000)
    assert support_grid(Scan(noisy, geometry), grid) is grid
    assert support_grid(Scan(0 * noisy, geometry), grid) is grid


@pytest.mark.parametrize(
    ("geometry", "grid", "center", "radii"),
    [
        (FAN, Grid((64, 64), 0.5), (1, 2), (22, 19)),
        (FAN, Grid((9, 12), 0.7, (3, -2), None), (1, 2), (12, 9)),
        (CONE, Grid((6, 32, 32), 1), (0, 0, 2), (9, 9, 8)),
        (CONE, Grid((20, 32, 32), (1.5, 1, 1)), (0, 0, 90), (13, 13, 100)),
        (
            VectorBeam(as_vectors(CONE, roll=90), (20, 32)),
            Grid((8, 8, 8), 2),
            (0, 0, 0),
            (17, 17, 9),
        ),
    ],
)
def test_the_support_holds_all_of_the_object_that_rays_meet(geometry, grid, center, radii):
    support = support_grid(scan_of(geometry, center, radii), grid)
    window = window_of(grid, support)
    for inner, outer, part in zip(grid.positions(), support.positions(), window, strict=True):
        np.testing.assert_allclose(outer[part], inner, atol=1e-9)
    points = np.random.default_rng(0).uniform(-30, 30, (40000, 3)) * [1, 1, grid.ndim == 3]
    inside = Ellipsoid(center, radii).at(points[:, : grid.ndim]) > 0
    rays = Rays(geometry)
    seen = np.any([rays.sees(view, points[inside]) for view in range(geometry.num_views)], 0)
    offset = points[inside][seen][:, grid.ndim - 1 :: -1] - support.center
    reach = np.abs(offset).max(0) / np.divide(support.extent, 2)
    assert reach.max() <= 1.01
    assert reach.min() > 0.45, "far larger than it need be"


def test_parallel_slices_and_masks_are_left_alone():
    scan = scan_of(ParallelBeam(turn(9), (20, 20), 1), (0, 0, 0), (7, 7, 50))
    assert support_grid(scan, Grid((20, 20, 20), 1)).shape == (20, 20, 20)
    assert support_grid(scan, Grid((2, 20, 20), 1)).shape == (4, 20, 20)
    masked = Grid((2, 4, 4), 1, fov=torch.ones(2, 4, 4, dtype=torch.bool))
    assert support_grid(scan, masked) is masked
