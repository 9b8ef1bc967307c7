"""scan.toml: its keys, its spellings and its mistakes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

from inrgrad import FanBeam, ParallelBeam, VectorBeam, load_scan
from inrgrad.phantoms import Blob, Phantom
from tests.io.scans import (
    CONE,
    COUNTS,
    LINE_INTEGRALS,
    PHANTOM,
    WHITE,
    assert_consistent,
    assert_is_the_counts,
    describe,
    description,
    read,
    refusal,
    same,
    write_images,
)

pytestmark = pytest.mark.usefixtures("unchecked_axis")

DATA = f'projections = "raw/tête.npy"\nwhite = {WHITE}'
TEXT = "# Größe\n" + description(DATA)
ARRAY = 'projections = "p.npy"'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "raw").mkdir()
    np.save(tmp_path / "raw/tête.npy", COUNTS)
    return tmp_path


def test_version_1_still_opens():
    """Never rewrite this fixture: a later version gets a folder of its own."""
    scan = load_scan(Path(__file__).parents[2] / "fixtures/scan-v1")
    assert scan.geometry == replace(
        CONE.select([0, 2, 5, 9]),
        det_shape=(5, 8),
        det_spacing=(5, 6),
        det_center=(2.25, 3.25),
        axis_offset=0.5,
    )
    expected = PHANTOM.projections(scan.geometry)
    np.testing.assert_allclose(scan.projections, expected - expected[:, -1:, :1], atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings(folder, encoding, newline):
    (folder / "scan.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert_is_the_counts(folder)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("50.0", "50"),
        ("50.0", "50,0"),
        ("30.0", "30,0"),
        ("[2.2, 2.0]", '["2,2", "2"]'),
        ('"cone"', "“Cone”"),
        ("raw/", ".\\raw\\"),
        ("raw/", "RAW\\\\"),
        ("# Größe", "version = 1"),
        ("det_center = [6.2, 11.25]", "det_center = 11.25\ncenter_row = 6.2"),
        ("step = 30.0", "stop = 360"),
        ("step = 30.0", "stop = 330, endpoint = true, count = 12"),
        ("{ start = 0.0, step = 30.0 }", str([*range(0, 360, 30)])),
        ("{ start = 0.0, step = 30.0 }", '"Angles.csv"'),
        ("{ start = 0.0, step = 30.0 }", '"angles.npy"'),
        ("{ start = 0.0, step = 30.0 }", '{ file = "log.txt", column = 0, entries = [2, 14] }'),
    ],
)
def test_spellings(folder, old, new):
    (folder / "angles.csv").write_text("Winkel\n" + "".join(f"{30 * i},0\n" for i in range(12)))
    (folder / "log.txt").write_text("".join(f"{30 * i} 7\n" for i in range(-2, 13)))
    np.save(folder / "angles.npy", CONE.angles_deg)
    (folder / "scan.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    assert_is_the_counts(folder)


@pytest.mark.parametrize("name", ["SCAN.TOML", "scan.toml.txt", "tooth.toml"])
def test_names_of_the_description(folder, name):
    (folder / "pyproject.toml").write_text("[project]")
    (folder / name).write_text(TEXT, encoding="utf-8")
    assert_is_the_counts(folder)
    assert_is_the_counts(folder / name)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("det_spacing", "det_spaceing", "geometry.det_spaceing; did you mean det_spacing?"),
        ("det_center", "det_centre", "geometry.det_centre; did you mean det_center?"),
        ("sod", "SOD", "geometry.SOD; did you mean sod?"),
        ("step =", "stpe =", "geometry.angles_deg.stpe; did you mean step?"),
        ("white = 250", "air = { col = [0, 2] }", "data.air.col; did you mean cols?"),
        ("[data]", "[dat]", "unknown key dat; did you mean data?"),
        ("white", "sod", "data.sod; it belongs under [geometry]"),
        ("sod = 50.0", "", "lacks geometry.sod"),
        ("50.0", "-5", "geometry.sod is -5; input should be greater than 0"),
        ("50.0", "nan", "geometry.sod is nan"),
        ("50.0", "true", "geometry.sod is True"),
        ("50.0", "50 mm", "in 'sod = 50 mm'"),
        ("50.0", "500", "sdd (100) is less than sod (500)"),
        ("[2.2, 2.0]", "[2,2, 2,0]", "det_spacing"),
        ('"cone"', '"parallel"', "no use for sdd, sod"),
        ('"cone"', '"fan"', 'use beam = "cone"'),
        ("30.0", "0.5236", "looks like radians"),
        ("angles_deg", "angles_rad", "looks like degrees"),
        ("step = 30.0", "step = 30, count = 13", "count = 13 but there are 12 projections"),
        ("{ start = 0.0, step = 30.0 }", "[0, 90]", "has 2 angles but there are 12 projections"),
        ("{ start = 0.0, step = 30.0 }", '[0, "x"]', "geometry.angles_deg.1 is x"),
        ("{ start = 0.0, step = 30.0 }", '"a.txt"', "'a.txt', which finds no file"),
        ("raw/", "cooked/", "finds no file"),
        ("white = 250", "air = { cols = [20, 30] }", "within 0 to 22"),
        ("white = 250", 'white = 1\nvalues = "line_integrals"', "can only correct intensities"),
        ("# Größe", "version = 2", "upgrade inrgrad"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(folder, old, new, cause):
    (folder / "scan.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    message = refusal(folder)
    assert str(folder / "scan.toml") in message
    assert cause in message


def test_radians(folder):
    np.savetxt(folder / "a.txt", np.deg2rad(CONE.angles_deg))
    assert "a.txt run from 0 to 5.76" in refusal(describe(folder, DATA, angles_deg='"a.txt"'))
    scan = load_scan(describe(folder, DATA, angles_deg=None, angles_rad='"a.txt"'))
    np.testing.assert_allclose(scan.geometry.angles_deg, CONE.angles_deg)


@pytest.mark.parametrize("name", ["p.npy", "p.tif"])
@pytest.mark.parametrize("beam", ["fan", "parallel"])
def test_a_sinogram_is_a_2d_scan(tmp_path, name, beam):
    phantom, angles = Phantom([Blob((3, -4), 2, 0.1)]), np.arange(12) * 30.0
    keys = {"beam": f'"{beam}"', "det_spacing": 2, "det_center": 11.25}
    geometry = FanBeam(angles, 22, 2, 50, 100, 11.25)
    if beam == "parallel":
        geometry, keys = ParallelBeam(angles, 22, 2, 11.25), keys | {"sod": None, "sdd": None}
    save = np.save if name == "p.npy" else tifffile.imwrite
    save(tmp_path / name, phantom.projections(geometry).numpy())
    scan = load_scan(describe(tmp_path, f'projections = "{name}"', **keys))
    assert scan.geometry == geometry
    assert_consistent(scan, phantom)
    assert same(load_scan(tmp_path / name), scan)


def test_a_fan_may_be_curved(tmp_path):
    np.save(tmp_path / "p.npy", np.ones((4, 9), np.float32))
    beam = 'beam = "fan"\nangles_deg = [0, 90, 180, 270]\ndet_spacing = 1\nsod = 30\nsdd = 50'
    data = f'[data]\n{ARRAY}\nvalues = "line_integrals"'
    (tmp_path / "scan.toml").write_text(f"[geometry]\n{beam}\ncurved = true\n{data}")
    assert load_scan(tmp_path / "scan.toml", center=4).geometry.curved


def test_helix_with_a_curved_detector(tmp_path):
    geometry = replace(CONE, pitch=8.0, curved=True, axis_offset=0.7, z_offset=None)
    np.save(tmp_path / "p.npy", PHANTOM.projections(geometry).numpy())
    scan = load_scan(describe(tmp_path, ARRAY, pitch=8, curved="true", axis_offset=0.7), views=5)
    assert_consistent(scan)


def test_vectors(tmp_path):
    geometry = VectorBeam.from_poses(CONE.poses(), CONE.det_shape)
    np.savetxt(tmp_path / "v.txt", geometry.vectors)
    np.save(tmp_path / "p.npy", LINE_INTEGRALS)
    for vectors in ('"v.txt"', np.array(geometry.vectors).tolist()):
        text = f'[geometry]\nbeam = "vector"\nvectors = {vectors}\n[data]\n{ARRAY}'
        (tmp_path / "scan.toml").write_text(text)
        assert load_scan(tmp_path).geometry == geometry
    assert "center and reverse do not apply" in refusal(tmp_path, center=3)


def test_turned_images_count_rows_and_columns_as_stored(tmp_path):
    geometry = replace(CONE, axis_offset=0.7)
    np.save(tmp_path / "p.npy", PHANTOM.projections(geometry).numpy()[:, ::-1, ::-1].swapaxes(1, 2))
    data = f"{ARRAY}\ntranspose = true\nflip_rows = true\nflip_cols = true"
    describe(tmp_path, data, det_center=[13 - 6.2, 21 - 11.25], axis_offset=-0.7)
    whole, part = load_scan(tmp_path), load_scan(tmp_path, rows=(2, 9), cols=(1, 18))
    assert_consistent(whole)
    assert_consistent(part)
    assert part.projections.equal(whole.projections[:, 5:12, 4:21])


def test_images_with_no_description_get_a_template_that_works(tmp_path):
    np.save(tmp_path / "p.npy", LINE_INTEGRALS)
    for path in (tmp_path, tmp_path / "p.npy"):
        advice, template = refusal(path).split("\n", 1)
        assert f"write {tmp_path / 'scan.toml'}" in advice
    (tmp_path / "scan.toml").write_text(template)
    assert read(tmp_path)[0].geometry.shape == CONE.shape
    np.save(tmp_path / "q.npy", LINE_INTEGRALS)
    assert "q.npy is not among the projections" in refusal(tmp_path / "q.npy")


def test_the_template_names_the_series_that_are_there(tmp_path):
    write_images(tmp_path / "a/tiffs")
    write_images(tmp_path / "a", [np.full_like(COUNTS[0], WHITE)] * 2, "flat_{}.tif")
    template = refusal(tmp_path / "a").split("\n", 1)[1]
    assert template.endswith('projections = "tiffs/p_*.tif"\n    flats = "flat_*.tif"')
    describe(tmp_path / "a")
    assert "pass one of its folders (a)" in refusal(tmp_path)


def test_paths_that_hold_no_scan(tmp_path):
    assert "holds no images and no file that describes a scan" in refusal(tmp_path)
    (tmp_path / "scan.doc").write_text("notes")
    assert "scan.doc is in no format that is read" in refusal(tmp_path / "scan.doc")
    with pytest.raises(FileNotFoundError, match=r"did you mean scan\.doc"):
        load_scan(tmp_path / "scan.dc")
    (tmp_path / "a.h5").touch()
    (tmp_path / "b.h5").touch()
    assert "several scans (a.h5, b.h5)" in refusal(tmp_path)
