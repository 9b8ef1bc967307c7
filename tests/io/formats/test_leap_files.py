"""LEAP's parameter files."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from inrgrad import Grid, Projector, from_leap, load_scan, to_leap
from tests.io.scans import (
    CONE,
    LINE_INTEGRALS,
    PHANTOM,
    assert_consistent,
    refusal,
    write_images,
)

DETECTOR = "numAngles = 12\nnumRows = 14\nnumCols = 22\npixelHeight = 2.2\npixelWidth = 2.0e+00\n"
TEXT = (
    f"# CT geometry parameters\ngeometry = cone\n{DETECTOR}centerRow = 6.2\ncenterCol = 11.25\n"
    "angularRange = 3.6e+02\nsod = 50\nsdd = 100\ntau = 0\nhelicalPitch = 0.0\n"
)


def listing(values):
    return ", ".join(f"{value:e}" for value in np.ravel(values))


@pytest.mark.parametrize("name", ["parallel", "fan", "cone", "cone-curved"])
def test_files_that_leap_saved_explain_its_projections(data, name):
    scan = load_scan(data / f"leap-reference/{name}.txt")
    # The file drops the first angle, which was 7°.
    geometry = replace(scan.geometry, angles_deg=np.add(scan.geometry.angles_deg, 7))
    with np.load(data / f"leap-reference/{name}.npz") as stored:
        volume = torch.from_numpy(stored["volume"]).squeeze(0)
    grid = Grid(volume.shape, 0.8, (0.3, -0.4, 0.6)[-volume.ndim :], fov=None)
    error = Projector(geometry, grid)(volume) - scan.projections
    assert error.norm() < 0.02 * scan.projections.norm()


def test_leaps_own_example_asks_for_its_projections(data):
    assert "describes 720 views of 512 x 512 pixels" in refusal(data / "scanner-files/leap")


@pytest.mark.parametrize("mark", [".", ","])
def test_a_helix_with_listed_angles_and_an_image_series(tmp_path, mark):
    geometry = replace(CONE, angles_deg=np.arange(12) ** 1.1 * 30, pitch=2 * np.pi, z_offset=None)
    text = TEXT.replace("angularRange = 3.6e+02", f"phis = {listing(geometry.angles_deg)}")
    text = text.replace("Pitch = 0.0", "Pitch = 1.0").replace(".", mark)
    (tmp_path / "geometry.cfg").write_text(text, encoding="utf-16")
    write_images(tmp_path, PHANTOM.projections(geometry).numpy(), "g_{}.tif")
    np.save(tmp_path / "volume.npy", np.zeros((14, 22, 22)))
    assert_consistent(load_scan(tmp_path))
    (tmp_path / "g_4.tif").unlink()
    assert "image 4 is missing" in refusal(tmp_path)


def test_modular(tmp_path):
    poses = CONE.poses()
    vectors = {
        "sourcePositions": poses.source,
        "moduleCenters": poses.corner + 10.5 * poses.col_step + 6.5 * poses.row_step,
        "rowVectors": poses.row_step / 2.2,
        "colVectors": poses.col_step / 2,
    }
    lines = "".join(f"{key} = {listing(value)}\n" for key, value in vectors.items())
    (tmp_path / "g.txt").write_text(f"geometry = modular\n{DETECTOR}{lines}")
    np.save(tmp_path / "data.npy", LINE_INTEGRALS)
    assert_consistent(load_scan(tmp_path / "g.txt"))


def test_of_two_arrays_that_fit_one_must_be_named(tmp_path):
    (tmp_path / "g.txt").write_text(TEXT)
    np.save(tmp_path / "a.npy", 2 * LINE_INTEGRALS)
    np.save(tmp_path / "b.npy", LINE_INTEGRALS)
    assert "fits several sets of projections" in refusal(tmp_path)
    assert_consistent(load_scan(tmp_path / "b.npy"))
    shutil.copy(tmp_path / "b.npy", tmp_path / "g.npy")
    assert_consistent(load_scan(tmp_path))


def test_a_model_that_has_no_geometry_here(tmp_path):
    (tmp_path / "g.txt").write_text(TEXT.replace("cone", "cone_parallel"))
    assert "g.txt, line 2: geometry is 'cone_parallel'" in refusal(tmp_path)


def test_a_tilted_helix_saved_by_leap(tmp_path):
    pytest.importorskip("leapctype")
    model = to_leap(replace(CONE, pitch=5.0, z_offset=None), Grid((8, 16, 16), 1.0))
    model.set_tiltAngle(2.0)
    model.save_parameters(str(tmp_path / "g.txt"))
    np.save(tmp_path / "g.npy", PHANTOM.projections(from_leap(model)[0]).numpy())
    assert_consistent(load_scan(tmp_path))
