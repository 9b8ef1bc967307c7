"""The mask of a scan.toml, and the spots that loading adds to it."""

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

from inrgrad import ParallelBeam
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.preparation.spots import spots
from tests.io.scans import COUNTS, WHITE, describe, read, refusal, write_images

KEPT = np.ones(COUNTS.shape[1:], bool)
KEPT[4:8, 2:6] = False


def masked(folder, name, images=COUNTS, more=""):
    write_images(folder, images)
    return describe(folder, f'projections = "*.tif"\nwhite = {WHITE}\nmask = "{name}"\n{more}')


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.npy", np.save),
        ("m.npy", lambda path, x: np.save(path, np.stack(len(COUNTS) * [x.astype("f4")]))),
        ("m.tif", tifffile.imwrite),
        ("m.png", lambda path, x: iio.imwrite(path, 255 * x.astype("u1"))),
    ],
)
def test_a_mask_in_any_form_leaves_the_same_out(tmp_path, name, write):
    write(tmp_path / name, KEPT)
    scan, report = read(masked(tmp_path, name, COUNTS * KEPT))
    assert (scan.mask.numpy() == KEPT).all() and not report.warnings and not report.repairs
    np.testing.assert_allclose(
        scan.projections[:, KEPT], -np.log(COUNTS / WHITE)[:, KEPT], atol=2e-6
    )
    assert scan.projections.max() < 1.01 * -np.log(COUNTS.min() / WHITE)


def test_it_is_cropped_binned_and_flipped_with_the_images(tmp_path):
    np.save(tmp_path / "m.npy", KEPT)
    scan, _ = read(masked(tmp_path, "m.npy", more="flip_rows = true"), rows=(2, 14), binning=2)
    assert (scan.mask.numpy() == KEPT[2::2, ::2][::-1]).all()


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (KEPT[1:], "13 rows"),
        (np.stack([KEPT] * 2), "has 2 images"),
        (0 * KEPT, "leaves no reading"),
    ],
)
def test_a_mask_that_does_not_suit_is_named(tmp_path, mask, message):
    np.save(tmp_path / "m.npy", mask)
    assert message in refusal(masked(tmp_path, "m.npy"))


def test_hot_readings_are_left_out_and_counted(tmp_path):
    counts = COUNTS.astype("u2")
    counts[[2, 7], [6, 9], [11, 0]] = 4000
    scan, report = read(describe(write_images(tmp_path, counts)))
    assert np.argwhere(~scan.mask.numpy()).tolist() == [[2, 6, 11], [7, 9, 0]]
    assert any("left out 2 readings" in note for note in report.repairs)
    assert scan.projections.min() > -0.01


@pytest.mark.parametrize("views", [8, 120])
@pytest.mark.parametrize("rows", [1, 24])
def test_spots_are_found_and_pores_are_not(views, rows):
    shapes = [Ellipsoid((0, 0, 0), (28, 8, 40), 0.05)]
    shapes += [Ellipsoid((x, 2, z), 1.2, -0.05) for x, z in ((-15, 0), (4, 5), (11, -6))]
    beam = ParallelBeam(np.arange(views) * 180 / views, (rows, 64), 1.0)
    y = Phantom(shapes).projections(beam, 3).numpy()
    y += 0.004 * np.random.default_rng(0).standard_normal(y.shape)
    assert not len(spots(y, 180 / views))
    y[2, rows // 2, 30:32] -= 2.5
    assert spots(y, 180 / views).tolist() == [[2, rows // 2, 30], [2, rows // 2, 31]]


def test_a_spot_on_a_slope_is_found_by_close_views_and_a_crack_is_not():
    slope = np.clip(0.2 * (np.arange(16) - 4), 0, 1)[:, None] + np.zeros((40, 16, 32))
    y = slope + 0.004 * np.random.default_rng(0).standard_normal(slope.shape)
    y[9, 7, 12] -= 0.5
    y[20, :, 18] -= 0.3
    assert spots(y, 1.0).tolist() == [[9, 7, 12]]
