"""Faults from the benchmark's simulation, which shares no code with what corrects them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from benchmarks.quality.faults import registered
from benchmarks.quality.faulty_scans import FAULTS, Simulation
from inrgrad import ConeBeam, FanBeam, ParallelBeam, Scan, VectorBeam, reconstruct
from inrgrad.calibration.findings import corrected
from inrgrad.calibration.rings import has_rings
from inrgrad.calibration.search import CORRECTIONS, calibrate
from inrgrad.calibration.thresholds import Thresholds
from inrgrad.geometry.extent import default_grid
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise

FAN, CONE = Simulation(2, 96, 48, seed=20), Simulation(3, 32, 24, seed=21)


@cache
def case_of(simulation, *faults):
    return simulation.case(faults)


def found_in(simulation, *faults, groups=CORRECTIONS):
    case = case_of(simulation, *faults)
    return calibrate(case.scan, case.grid, groups)


@cache
def score(simulation, faults, calibrate):
    case = case_of(simulation, *faults)
    result = reconstruct(case.scan, case.grid, "tv", calibrate=calibrate)
    return case.score(registered(result.volume, case)).psnr


def true_gains(simulation):
    shape = simulation.geometry().det_shape
    return torch.from_numpy(
        1 + 0.02 * np.random.default_rng(simulation.seed + 1).normal(size=shape)
    )


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_undone(fault):
    assert score(FAN, (fault,), "all") > score(FAN, (), None) - 1.5
    assert score(FAN, (fault,), "all") > score(FAN, (fault,), None) + 0.3


@pytest.mark.parametrize("simulation", [FAN, CONE, replace(FAN, ring=0.5)])
def test_a_faultless_scan_is_left_alone(simulation):
    scan, found = case_of(simulation).scan, found_in(simulation)
    assert "no correction" in str(found) and not found.held_out
    assert corrected(scan, found).projections is scan.projections
    assert corrected(scan, found).geometry == scan.geometry


def test_only_what_is_asked_for_is_corrected():
    found = found_in(FAN, "drift", "gains", "axis", groups=["geometry"])
    assert found.view_gains is found.pixel_gains is found.hardening is None
    assert "pixels off" in str(found) or found.axis_offset == pytest.approx(5, abs=0.1)


def test_an_axis_is_told_from_a_detector_that_is_off():
    assert found_in(FAN, "axis").axis_offset == pytest.approx(5, abs=0.05)
    scan = case_of(FAN).scan
    stated = replace(scan.geometry, det_center=scan.geometry.det_center[0] - 5)
    found = calibrate(Scan(scan.projections, stated), case_of(FAN).grid, ["geometry"])
    assert (found.axis_offset, found.det_center) == pytest.approx((0, 5), abs=0.05)


@pytest.mark.parametrize("kind", ["cone", "vectors", "parallel"])
def test_offset_and_roll_are_found_in_3d(kind):
    case = case_of(replace(CONE, size=40, parallel=kind == "parallel"), "axis")
    scan, beam = case.scan, case.scan.geometry
    if kind == "vectors":
        scan = Scan(scan.projections, VectorBeam.from_poses(beam.poses(), beam.det_shape))
    found = calibrate(scan, case.grid, ["geometry"])
    assert found.axis_offset + found.det_center == pytest.approx(5, abs=0.1)
    assert 16 * np.radians(abs(found.roll_deg - 1)) < 0.1  # pixels, at the object's rim


def test_a_drift_is_found_with_its_mean_and_no_curve():
    found = found_in(FAN, "drift", groups=["detector"])
    times = torch.linspace(0, 1, FAN.views)
    truth = 1 - 0.05 * (times + (9 * times).sin() / 5)
    assert found.hardening is None and (found.view_gains - truth).abs().max() < 0.005


def test_views_beyond_those_that_are_fitted_get_their_own_values(monkeypatch):
    monkeypatch.setattr(Thresholds, "views", (32, 32))
    assert score.__wrapped__(FAN, ("wobble", "drift"), "all") > score(FAN, (), None) - 1.5


def test_gains_are_found_in_a_detector_too_large_to_fit_unbinned(monkeypatch):
    monkeypatch.setattr(Thresholds, "most_voxels", (0, 45**3))
    simulation = replace(CONE, size=81, views=16)
    gains = found_in(simulation, "gains", groups=["detector"]).pixel_gains
    assert (gains - true_gains(simulation)).std() < 0.012


def test_a_true_ring_survives_the_removal_of_false_ones():
    simulation = replace(FAN, ring=0.6)
    case = case_of(simulation, "gains")
    result = reconstruct(case.scan, case.grid, "tv", calibrate="detector")
    assert (result.calibration.pixel_gains - true_gains(FAN)).std() < 0.008
    ring = case.reference - case_of(FAN).reference
    faultless = reconstruct(case_of(simulation).scan, case.grid, "tv").volume
    assert ((faultless - result.volume) * ring).sum() < 0.25 * ring.square().sum()


def test_the_scale_of_data_and_lengths_only_scales_the_findings():
    case = case_of(FAN, "spectrum", "axis")
    beam, grid = case.scan.geometry, case.grid
    small = replace(beam, det_spacing=0.015, sod=beam.sod / 100, sdd=beam.sdd / 100)
    scan = Scan(case.scan.projections * 1000, small)
    scaled = calibrate(scan, type(grid)(grid.shape, 0.01), CORRECTIONS)
    found = found_in(FAN, "spectrum", "axis")
    assert scaled.axis_offset == pytest.approx(found.axis_offset / 100, rel=1e-2)
    assert torch.allclose(scaled.hardening.bends, found.hardening.bends, atol=0.03)


def test_a_narrow_arc_does_not_deform_the_object():
    found = found_in(replace(FAN, arc_deg=40), "spectrum")
    assert found.shifts is None and found.axis_offset == found.det_center == 0


def test_too_few_views_are_refused_and_an_empty_scan_has_no_findings():
    case = case_of(FAN)
    with pytest.raises(ValueError, match="at least 8, and the scan has 6"):
        calibrate(case.scan.select(range(6)), case.grid, CORRECTIONS)
    empty = Scan(torch.zeros_like(case.scan.projections), case.scan.geometry)
    assert not calibrate(empty, case.grid, CORRECTIONS).held_out


def test_a_symmetric_outline_is_not_taken_for_rings():
    beam = FanBeam(np.arange(24) * 15.0, 40, 1.5, 100, 150, axis_offset=2, curved=True)
    outline = Phantom([Ellipsoid((0, 0), (12, 9), 0.05)]).projections(beam, 2)
    assert not has_rings(add_poisson_noise(outline, 1e6))
    assert has_rings(add_poisson_noise(outline + 0.02 * torch.randn(40), 1e6))


@pytest.mark.parametrize(
    "beam",
    [
        FanBeam(np.arange(24) * 15.0, 40, 1.5, 100, 150, curved=True),
        ConeBeam(np.arange(32) * 22.5, (8, 40), 1.5, 100, 150, pitch=6),
        ParallelBeam(np.arange(24) * 7.5, (2, 40), 1.0),
    ],
    ids=["curved", "helix", "two rows"],
)
def test_other_geometries_find_their_centre(beam):
    parts = [((0, 0, 0), (12, 9, 9), 0.05), ((4, 2, 1), (3, 3, 3), 0.04)]
    phantom = Phantom([Ellipsoid(at[: beam.ndim], size[: beam.ndim], mu) for at, size, mu in parts])
    true = replace(beam, det_center=(*beam.det_center[:-1], 21.5))
    scan = Scan(add_poisson_noise(phantom.projections(true, 2), 1e5), beam)
    with torch.autocast("cpu"):
        found = calibrate(scan, default_grid(beam), ["geometry"])
    assert found.axis_offset + found.det_center == pytest.approx(2, abs=0.05)


def test_angles_that_are_off_are_found():
    scan, errors = case_of(FAN).scan, np.random.default_rng(0).normal(0, 2, FAN.views)
    errors -= errors.mean()
    stated = replace(scan.geometry, angles_deg=scan.geometry.angles_deg - errors)
    found = calibrate(Scan(scan.projections, stated), case_of(FAN).grid, ["geometry"])
    assert found.shifts is None and np.std(found.angles_deg.numpy() - errors) < 0.4
