import imageio.v3 as iio
import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, Grid, load_scan
from inrgrad.cli import inspect
from inrgrad.memory import format_size
from inrgrad.problem.problem import Problem
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction.plan import first_that_fits
from tests.cli.runs import run
from tests.io.scans import CONE, COUNTS, PHANTOM, describe, write_images


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return describe(write_images(tmp_path / "tooth"), det_center=None)


def test_it_reports_and_never_replaces_a_preview(scan, tmp_path):
    ended = run("inspect", scan)
    assert ended.code == 0, ended.err
    for fact in (
        "12 images of 14 x 22 pixels",
        "assumed   the rotation axis is at column 11.2",
        "magnified 2 times",
        "grid      14 x 22 x 22 voxels of 1.1 x 1 x 1 mm",
        "of the grid is in every view",
        "tooth-preview.png (FBP from 12 views",
    ):
        assert fact in ended.out
    assert iio.imread(tmp_path / "tooth-preview.png").std() > 20
    assert "pass --overwrite" in run("inspect", scan, "-o", "tooth-preview.png").error
    assert inspect._preview_path(scan, overwrite=False).name == "tooth-preview-2.png"


def test_a_binned_look_describes_the_scan_at_full_size(scan, tmp_path, monkeypatch):
    monkeypatch.setitem(inspect._SIDE, 3, 8)
    ended = run("inspect", scan, "--no-preview", "--views", 6, "--shape", "500,600,600")
    geometry = load_scan(scan, views=6).geometry
    assert f"column {geometry.det_center[1]:.2f}" in ended.out
    assert "6 views of 14 x 22 pixels" in ended.out
    unread = torch.empty(geometry.shape, device="meta")
    needed = first_that_fits(
        Problem(geometry, unread, Grid((500, 600, 600), 0.03), Settings("fbp"))
    )[1].total
    assert f"fbp {format_size(needed)}" in ended.out
    assert not list(tmp_path.glob("*.png"))


def test_a_helix_is_previewed_without_fbp(scan):
    helix = ConeBeam(CONE.angles_deg, (14, 22), (2.2, 2.0), 50, 100, CONE.det_center, pitch=6)
    np.save(scan / "p.npy", PHANTOM.projections(helix).numpy())
    ended = run("inspect", describe(scan, 'projections = "p.npy"', pitch=6))
    assert "a helix of 6 mm a turn" in ended.out
    assert "8 steps of CGLS" in ended.out


def test_warnings_and_errors_reach_the_terminal(scan):
    ended = run("inspect", scan, "--reverse", "--cols", "7:16", "--no-preview")
    assert "warning: the direction of rotation looks wrong" in ended.err
    assert "the object is wider" in ended.out
    assert "rows is 3:99" in run("inspect", scan, "--rows", "3:99").error
    assert "expected START:STOP" in run("inspect", scan, "--rows", "a:b").err


def test_the_tooth_reconstructs_from_its_file_alone(data, tmp_path):
    quick = "--method", "fbp", "--voxel-size", "2,4,4"
    ended = run("reconstruct", data / "tooth/tooth.h5", "-o", tmp_path / "v.npy", *quick)
    assert ended.code == 0, ended.err
    assert "assumed: the rotation axis is at column 295." in ended.err
    # Every parallel view integrates the whole of each slice.
    mass = load_scan(data / "tooth/tooth.h5", views=10).projections.sum((1, 2)).mean()
    assert 4**2 * 2 * np.load(tmp_path / "v.npy").sum() == pytest.approx(float(mass), rel=0.02)


def test_the_checks_are_listed_and_drawn(scan, tmp_path):
    def red(name):
        picture = iio.imread(tmp_path / name).astype(int)
        return np.count_nonzero(picture[..., 0] - picture[..., 2] > 150)

    ended = run("inspect", scan, "-o", "sound.png")
    assert "checked   pixels: none is dead" in ended.out
    images = COUNTS.copy()
    images[5] = 2
    write_images(scan, images)
    assert "pass --skip-views 5" in run("inspect", scan, "-o", "faulty.png").err
    assert red("faulty.png") > red("sound.png") == 0
    ended = run("inspect", scan, "--no-preview", "--skip-views", "5,8:10", "--roll", 1)
    assert "left out these views: 5,8,9" in ended.out
    assert "9 views of" in ended.out
    assert "expected views such as" in run("inspect", scan, "--skip-views", "5-7").err
