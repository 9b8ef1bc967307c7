"""What `load_scan` does to the images of any format."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, VectorBeam, load_scan, reconstruct
from inrgrad.io import limits
from inrgrad.phantoms import Ellipsoid, Phantom
from tests.io.scans import (
    CONE,
    LINE_INTEGRALS,
    PHANTOM,
    assert_consistent,
    describe,
    read,
    refusal,
    same,
)

TRANSMITTED = np.exp(-LINE_INTEGRALS)
DARK, GAIN = np.random.default_rng(0).uniform([[[80]], [[800]]], [[[120]], [[1200]]], (2, 14, 22))
FIELDS = 'flats = "flat.npy"\ndarks = "dark.npy"'


@pytest.fixture
def write(tmp_path):
    def write(images, data="", flat=DARK + GAIN, **geometry):
        np.save(tmp_path / "p.npy", images)
        np.save(tmp_path / "flat.npy", [flat - 5, flat + 5])
        np.save(tmp_path / "dark.npy", DARK)
        return describe(tmp_path, f'projections = "p.npy"\n{data}', **geometry)

    return write


def test_flat_dark_and_log(write):
    scan, report = read(write(DARK + GAIN * TRANSMITTED, FIELDS))
    assert_consistent(scan, tolerance=1e-5)
    assert not report.repairs + report.warnings


@pytest.mark.parametrize("crop", [{}, {"rows": (5, 11), "cols": (4, 20)}])
def test_an_air_patch_follows_a_drifting_source(write, crop):
    drift = np.linspace(0.7, 1.3, 12)[:, None, None]
    air = "\nair = { rows = [0, 2], cols = [0, 3] }"
    assert_consistent(load_scan(write(DARK + drift * GAIN * TRANSMITTED, FIELDS + air), **crop))
    images = 900 * drift * TRANSMITTED
    images[3, 0, 0], images[5, 1, 1] = 0, 60_000
    scan = load_scan(write(images, air), rows=(2, 14))
    assert_consistent(scan)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_raw_intensities_with_no_flat_are_noticed(write, dtype):
    with pytest.warns(UserWarning, match=r"p\.npy looks like raw intensity"):
        scan = load_scan(write((41_000 * TRANSMITTED).astype(dtype)))
    assert_consistent(scan, tolerance=0.01)


def test_raw_intensities_that_are_called_line_integrals(write):
    with pytest.warns(UserWarning, match="looks like raw intensity.*read as line integrals"):
        load_scan(write(TRANSMITTED, 'values = "line_integrals"'))


def test_line_integrals_of_any_scale_pass_unchanged(write):
    scan, report = read(write(1000 * LINE_INTEGRALS))
    np.testing.assert_array_equal(scan.projections, 1000 * LINE_INTEGRALS)
    assert not report.warnings


def test_references_that_cannot_be_right(write):
    assert "no brighter than the dark" in refusal(write(DARK + GAIN, FIELDS, flat=DARK - 1))
    assert "flat.npy has 14 rows and 21" in refusal(write(TRANSMITTED, FIELDS, flat=GAIN[:, 1:]))
    with pytest.warns(UserWarning, match="where air should read 0"):
        load_scan(write(65_000 * TRANSMITTED, "white = 255"))


def test_dead_pixels_are_repaired_and_counted(write, caplog):
    images, flat = DARK + GAIN * TRANSMITTED, DARK + GAIN
    images[:, 7, 9], flat[7, 9] = DARK[7, 9] + 1, DARK[7, 9] + 2
    images[:, 8, 13] = flat[8, 13] = 65_535
    images[2, 3, 4], images[5, 0, 0], images[7, 9, 9] = 0, np.nan, np.inf
    with caplog.at_level(logging.INFO, "inrgrad"):
        assert_consistent(load_scan(write(images, FIELDS, flat)), tolerance=0.2)
    assert "2 dead pixels in every view, the first in row 7, column 9" in caplog.text
    assert "3 readings that had no signal" in caplog.text


def test_an_object_that_stops_the_beam(write):
    with pytest.warns(UserWarning, match="have no signal"):
        scan = load_scan(write(np.round(20 * TRANSMITTED**40), "white = 20"))
    assert scan.projections.max() == pytest.approx(np.log(20))


def test_line_integrals_that_are_not_finite_are_refused(write):
    images = LINE_INTEGRALS.copy()
    images[4, 9, 17] = np.inf
    message = refusal(write(images), rows=(5, 12))
    assert message.startswith("image 4 of")
    assert "the first in row 9, column 17" in message
    assert read(write(images), rows=(0, 9))[0].projections.isfinite().all()


def test_a_repeated_last_view_is_dropped_before_views_are_picked(write):
    folder = write(LINE_INTEGRALS[[*range(12), 0]])
    assert load_scan(folder).geometry == CONE
    assert load_scan(folder, views=4).geometry.angles_deg == (0, 90, 180, 270)
    assert load_scan(write(LINE_INTEGRALS[[*range(12), 0]], pitch=20)).geometry.num_views == 13


@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("flips", ["", "flip_rows = true\nflip_cols = true"])
def test_cropping_and_binning_keep_the_geometry_true(write, tmp_path, vectors, flips):
    fine = ConeBeam(CONE.angles_deg, (41, 65), (0.7, 0.6), 50, 100)
    images = PHANTOM.projections(fine).numpy()
    keys = {"det_spacing": [0.7, 0.6], "det_center": [20, 32]}
    if vectors:
        table = np.array(VectorBeam.from_poses(fine.poses(), (41, 65)).vectors).tolist()
        keys = dict.fromkeys(["sod", "sdd", "angles_deg", *keys]) | {"beam": '"vector"'}
        keys["vectors"] = table
    folder = write(images[:, ::-1, ::-1] if flips else images, flips, **keys)
    scan = load_scan(folder, rows=slice(3, -1), cols=(7, 60), binning=3, views=6)
    assert scan.geometry.shape == (6, 12, 17)
    torch.testing.assert_close(scan.projections, PHANTOM.projections(scan.geometry, samples=3))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"views": 13}, "views is 13, but .* has only 12"),
        ({"views": 0}, "views must be at least 1"),
        ({"rows": (5, 15)}, "rows is 5:15, but .* 0:14"),
        ({"cols": (9, 9)}, "cols is 9:9"),
        ({"cols": slice(0, 9, 2)}, "no step"),
        ({"rows": (0.5, 9)}, "rows must be an integer"),
        ({"binning": 23}, "only 22 columns"),
        ({"center": 40}, "columns 0 to 21"),
        ({"center": "middle"}, "center must be one of 'auto'"),
    ],
)
def test_bad_options(write, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        load_scan(write(LINE_INTEGRALS), **options)


def test_a_scan_that_cannot_fit_is_refused(write, monkeypatch):
    monkeypatch.setattr(limits, "capacity", lambda device: 10_000)
    assert "needs 15 kB and this machine has 10 kB" in refusal(write(LINE_INTEGRALS))
    assert read(write(LINE_INTEGRALS), binning=2)[0].geometry.shape == (12, 7, 11)


def test_a_found_centre_can_be_repeated_and_survives_cropping(write):
    folder = write(LINE_INTEGRALS, det_center=None, center_row=6.2)
    scan, report = read(folder)
    column = scan.geometry.det_center[1]
    assert column == pytest.approx(11.25, abs=0.1)
    assert f"the rotation axis is at column {column:.2f}, found from the data" in report.assumed
    assert same(load_scan(folder, center=round(column, 2)), scan)
    cropped = load_scan(folder, cols=(4, 22), binning=2)
    assert cropped.geometry.det_center[1] == pytest.approx((column - 4.5) / 2)


def test_a_wrong_centre_is_kept_with_a_warning(write):
    folder = write(LINE_INTEGRALS, det_center=[6.2, 9.0])
    with pytest.warns(UserWarning, match=r"at column 11\.\d+, not 9\.00"):
        assert load_scan(folder).geometry.det_center[1] == 9
    assert load_scan(folder, center="auto").geometry.det_center[1] == pytest.approx(11.25, abs=0.1)


def test_a_centre_that_cannot_be_found(write):
    with pytest.warns(UserWarning, match=r"cannot be found .* column 10\.50 is assumed"):
        load_scan(write(LINE_INTEGRALS[:4], det_center=None))


def test_the_wrong_direction_is_kept_with_a_warning(write):
    folder = write(LINE_INTEGRALS, angles_deg="{ step = -30 }")
    with pytest.warns(UserWarning, match="direction of rotation looks wrong"):
        assert load_scan(folder).geometry.angles_deg[1] == -30
    scan, report = read(folder, reverse=True)
    assert scan.geometry == CONE
    assert not report.warnings


def test_ring_removal_is_optional(write):
    fine = FanBeam(np.arange(60) * 6.0, 96, 0.5, 50, 100)
    clean = Phantom([Ellipsoid((2, 1), (8, 6), 0.05)]).projections(fine).numpy()
    striped = clean + 0.1 * (np.arange(96) == 40)
    folder = write(striped, beam='"fan"', det_spacing=0.5, det_center=47.5, angles_deg="{step = 6}")
    np.testing.assert_allclose(load_scan(folder).projections, striped, atol=1e-6)
    np.testing.assert_allclose(load_scan(folder, remove_rings=True).projections, clean, atol=0.015)


def test_an_object_wider_than_the_detector_and_taller_than_the_grid(write):
    geometry = replace(CONE, angles_deg=np.arange(48) * 7.5)
    body = Phantom([Ellipsoid((0, 0, 0), (13, 13, 60), 0.02)])
    folder = write(body.projections(geometry).numpy(), angles_deg="{ step = 7.5 }")
    volume = reconstruct(read(folder)[0], Grid((4, 18, 18), 1.0), "cgls").volume
    inside = volume[:, Grid((18, 18), 1.0).mask()]
    assert inside.mean() == pytest.approx(0.02, rel=0.15)
    assert inside.std() < 0.002
