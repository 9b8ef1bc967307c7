"""Measured scans. Their axes are known from their publishers or from independent fits."""

import numpy as np
import pytest
import scipy.io

from inrgrad import FanBeam, load_scan
from tests.io.scans import read, refusal

HTC = "htc2022/htc2022_ta_full.mat"


def molar(data, folder, old, new):
    text = (data / "molar/scan.toml").read_text()
    text = text.replace("geraham", (data / "molar/geraham").as_posix()).replace(old, new)
    (folder / "scan.toml").write_text(text)
    return folder


@pytest.mark.parametrize("views", [None, 20])
def test_tooth(data, views):
    scan, report = read(data / "tooth/tooth.h5", views=views)
    assert scan.geometry.shape == (views or 181, 2, 640)
    assert scan.geometry.det_center[1] == pytest.approx(296, abs=1)
    assert not report.warnings


@pytest.mark.parametrize("views", [None, 15])
def test_steel_wire(data, tmp_path, views):
    source = (data / "steel-wire").as_posix()
    (tmp_path / "scan.toml").write_text(
        f"[geometry]\nbeam = 'parallel'\ndet_spacing = 1\n"
        f"angles_deg = {{ file = '{source}/angles.txt', entries = [10, 101] }}\n[data]\n"
        f"projections = '{source}/tiffs'\nflats = '{source}/flat*'\ndarks = '{source}/dark*'"
    )
    scan, report = read(tmp_path, views=views)
    assert scan.geometry.det_center[1] == pytest.approx(85.8, abs=0.3)
    assert report.repairs[0].startswith("filled in 1 dead pixel")
    assert not report.warnings


@pytest.mark.parametrize("views", [None, 15])
def test_molar(data, tmp_path, views):
    scan, report = read(molar(data, tmp_path, "det_center", "#"), views=views)
    assert scan.geometry.det_center[1] == pytest.approx(75.1, abs=0.3)
    assert not report.warnings


def test_molar_with_its_angles_negated(data, tmp_path):
    with pytest.warns(UserWarning, match="direction of rotation looks wrong"):
        load_scan(molar(data, tmp_path, "step = 1", "step = -1"), views=40)


def test_htc_full_and_limited(data, tmp_path):
    record = scipy.io.loadmat(data / HTC, simplify_cells=True)["CtDataFull"]
    scan, report = read(data / HTC, views=30)
    assert scan.geometry == FanBeam(np.arange(30) * 12.0, 560, 0.2, 410.66, 553.74)
    np.testing.assert_allclose(scan.projections, record["sinogram"][:720:24], atol=1e-6)
    assert not report.warnings

    record["sinogram"] = record["sinogram"][40:161]
    record["parameters"]["angles"] = record["parameters"]["angles"][40:161]
    scipy.io.savemat(tmp_path / "limited.MAT", {"CtDataLimited": record})
    scan, report = read(tmp_path)
    assert scan.geometry.angles_deg == tuple(20 + np.arange(121) / 2)
    assert not report.warnings
    assert "holds reconFullFbp" in refusal(data / HTC.replace(".mat", "_recon_fbp.mat"))


@pytest.mark.parametrize("stop", [270, 360])
@pytest.mark.parametrize(
    ("files", "axis"),
    [
        ("projections = '{}/tooth/tooth.h5'", 296),
        ("projections = '{0}/steel-wire/tiffs'\nflats = '{0}/steel-wire/flat*'", 85.8),
    ],
)
def test_a_half_turn_that_is_described_as_more(data, tmp_path, files, axis, stop):
    (tmp_path / "scan.toml").write_text(
        f"[geometry]\nbeam = 'parallel'\ndet_spacing = 1\nangles_deg = {{ stop = {stop} }}\n"
        f"[data]\n{files.format(data.as_posix())}"
    )
    scan, report = read(tmp_path)
    assert f"seem to cover 180°, not {stop}°" in report.warnings[0]
    assert scan.geometry.det_center[1] == pytest.approx(axis, abs=1)


def test_no_other_scan_gets_a_warning_or_a_repair(data):
    for path in (*data.glob("htc2022/*_full.mat"), *data.glob("leap-reference/*.txt")):
        report = read(path)[1]
        assert not [line for line in report.warnings + report.repairs if "last view" not in line]
