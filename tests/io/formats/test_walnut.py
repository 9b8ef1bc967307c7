"""The CWI layout, with a tilted detector and three orbits."""

import shutil

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

from inrgrad import load_scan
from tests.io.scans import (
    BLOBS,
    assert_consistent,
    assert_reconstructs,
    radiograph,
    refusal,
    turned,
)

ROWS, COLS, VIEWS = 52, 44, 24


@pytest.fixture(scope="module")
def walnut(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("Walnut1"), np.random.default_rng(0)
    steps = Rotation.from_euler("xyz", [3, -4, 2], degrees=True).apply([[1.3, 0, 0], [0, 0, 1.2]])
    row, col = np.mgrid[:ROWS, :COLS, :1][:2] - np.reshape([ROWS - 1, COLS - 1], (2, 1, 1, 1)) / 2
    for orbit, height in enumerate((-3, 0, 3), 1):
        folder = root / f"Projections/tubeV{orbit}"
        folder.mkdir(parents=True)
        dark, gain = rng.integers(500, 900, (ROWS, COLS)), rng.integers(9000, 14000, (ROWS, COLS))

        def save(name, image, folder=folder):
            tifffile.imwrite(folder / name, np.flipud(image.T).round().astype(np.uint16))

        save("di000000.tif", dark)
        save("io000000.tif", dark + gain + 700)
        save("io000001.tif", dark + gain - 700)
        rest = [[0, -66, height], [0.8, 133, height - 1], *steps]
        vectors = [turned(-360 * k / VIEWS).apply(rest) for k in range(VIEWS + 1)]
        np.savetxt(folder / "scan_geom_corrected.geom", np.reshape(vectors, (-1, 12)))
        for k, (source, middle, u, v) in enumerate(vectors):
            values = radiograph(BLOBS, lambda point: point, source, middle + col * u + row * v)
            save(f"scan_{VIEWS - k:06}.tif", dark + gain * np.exp(-values))
    return root


def test_three_orbits_give_place_orientation_and_units(walnut):
    scan = load_scan(walnut)
    assert scan.geometry.shape == (3 * VIEWS, ROWS, COLS)
    assert_consistent(scan)
    assert_reconstructs(scan)


@pytest.mark.parametrize(
    ("part", "orbits"),
    [
        ("Projections", 3),
        ("Projections/tubeV2", 1),
        ("Projections/tubeV3/scan_geom_corrected.geom", 1),
    ],
)
def test_any_level_of_the_layout(walnut, part, orbits):
    scan = load_scan(walnut / part, views=4 * orbits, rows=(10, 40))
    assert len({round(vector[2], 6) for vector in scan.geometry.vectors}) == orbits
    assert_consistent(scan)


@pytest.mark.parametrize("name", ["scan_000007.tif", "di000000.tif", "scan_geom_corrected.geom"])
def test_a_missing_file_is_named(walnut, tmp_path, name):
    shutil.copytree(walnut / "Projections/tubeV1", tmp_path / "tubeV1")
    (tmp_path / "tubeV1" / name).unlink()
    assert refusal(tmp_path).startswith(str(tmp_path / "tubeV1" / name))
