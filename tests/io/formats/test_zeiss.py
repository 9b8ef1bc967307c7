"""Zeiss .txrm files, simulated in the laboratory's frame with the object turning."""

import struct

import numpy as np
import pytest

from inrgrad import ParallelBeam
from tests.io.compound_file import compound_file
from tests.io.scans import (
    BLOBS,
    assert_consistent,
    assert_reconstructs,
    describe,
    radiograph,
    read,
    refusal,
    turned,
)

ROWS, COLS, VOXEL, SOD, SDD, CENTER_SHIFT = 40, 56, 0.45, 60.0, 150.0, -2.25
FLAT = np.random.default_rng(0).uniform(20_000, 30_000, (ROWS, COLS))


def floats(*values):
    return np.array(values, "<f4").tobytes()


def integer(value):
    return struct.pack("<I", value)


def streams(views=36, sod=SOD, sdd=SDD, seconds=2.0):
    angles, seconds = np.linspace(-180, 180, views), np.broadcast_to(seconds, views)
    shifts = np.random.default_rng(1).uniform(-3, 3, (2, views))
    found = {
        "ImageInfo/ImageWidth": integer(COLS),
        "ImageInfo/ImageHeight": integer(ROWS),
        "ImageInfo/NoOfImages": integer(views),
        "ImageInfo/ImagesTaken": integer(views),
        "ImageInfo/DataType": integer(5),
        "ImageInfo/AcquisitionMode": integer(0),
        "ImageInfo/XrayGeometry": integer(sod == SOD),
        "ImageInfo/PixelSize": floats(1000 * VOXEL),
        "ImageInfo/Angles": floats(*angles),
        "ImageInfo/ExpTimes": floats(*seconds),
        "ImageInfo/StoRADistance": floats(*[-sod] * views),
        "ImageInfo/DtoRADistance": floats(*[sdd - sod] * views),
        "Alignment/Y-Shifts": floats(*shifts[0]),
        "Alignment/X-Shifts": floats(*shifts[1]),
        "ReconSettings/CenterShift": floats(CENTER_SHIFT),
        "ReferenceData/DataType": integer(10),
        "ReferenceData/ExpTime": floats(2.0),
        "ReferenceData/Image": floats(*FLAT.ravel()),
    }
    for view, (down, aside) in enumerate(shifts.T):
        # Shifted by the file's amounts, each pixel lands where it belongs.
        cols = np.arange(COLS) + aside + CENTER_SHIFT - (COLS - 1) / 2
        x, z = np.meshgrid(cols, np.arange(ROWS) + down - (ROWS - 1) / 2)
        pixels = np.stack([x, 0 * x, z], -1) * VOXEL * sdd / sod + [0, sdd - sod, 0]
        lines = radiograph(BLOBS, turned(angles[view]).apply, np.array([0, -sod, 0]), pixels)
        image = (FLAT * np.exp(-lines) * seconds[view] / 2).round().astype("<u2")
        found[f"ImageData{1 + view // 100}/Image{view + 1}"] = image.tobytes()
    return found


STREAMS = streams()


@pytest.fixture
def write(tmp_path):
    def write(changes, base=STREAMS, name="tooth.txrm"):
        kept = {key: value for key, value in (base | changes).items() if value is not None}
        (tmp_path / name).write_bytes(compound_file(kept))
        return tmp_path / name

    return write


def test_from_file_to_volume_with_reference_and_shifts(write):
    write({}, name="tooth_Drift.txrm")
    scan, report = read(write({}, streams(views=105)).parent)
    assert scan.geometry.shape == (104, ROWS, COLS)
    assert_consistent(scan, tolerance=0.03)
    assert_reconstructs(scan)
    assert not report.warnings


def test_a_part_of_the_rows_is_shifted_alike(write):
    whole, part = read(write({}))[0], read(write({}), rows=(12, 25))[0]
    np.testing.assert_allclose(part.projections, whole.projections[:, 12:25], atol=1e-6)


def test_a_parallel_beam_with_varied_exposures_several_references_and_no_centre(write):
    base = streams(sod=1e6, sdd=1e6 + 9, seconds=np.linspace(1, 4, 36))
    changes = {key: None for key in base if key.startswith(("ReferenceData", "Recon"))}
    changes |= {"MultiReferenceData/DataType": integer(10), "MultiReferenceData/ExpTime": floats(2)}
    changes |= {f"MultiReferenceData/Image{n}": floats(*FLAT.ravel() * n / 1.5) for n in (1, 2)}
    scan, report = read(write(changes, base))
    assert isinstance(scan.geometry, ParallelBeam)
    assert_consistent(scan, tolerance=0.03)
    assert not report.warnings


def test_a_description_overrides_the_geometry(write, tmp_path):
    expected = read(write({}))[0]
    describe(tmp_path, 'projections = "*.txrm"', angles_deg=None, det_center=None)
    scan = read(tmp_path)[0]
    assert (scan.geometry.sod, scan.geometry.angles_deg) == (50, expected.geometry.angles_deg)
    np.testing.assert_array_equal(scan.projections, expected.projections)


def test_a_scan_that_was_stopped(write):
    scan, report = read(write({"ImageInfo/ImagesTaken": integer(30), "ImageData1/Image31": None}))
    assert scan.geometry.num_views == 30
    assert "stopped after 30 of 36 views" in report.warnings[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ImageData1/Image7": None}, "it has no ImageData1/Image7"),
        ({"ImageData1/Image7": bytes(4100)}, "Image7 has 4,100 bytes of 4,480"),
        ({"ImageInfo/Angles": floats(1, 2)}, "Angles lacks a number"),
        ({"Alignment/X-Shifts": floats(*[1e9] * 36)}, "shifts a view by 1e+09 pixels"),
        ({"ImageInfo/PixelSize": None}, "it has no ImageInfo/PixelSize"),
        ({"ImageInfo/NoOfImages": integer(2**31)}, "claims 2,147,483,648 views"),
        ({"ImageInfo/ImageWidth": integer(10**6)}, "claims images of 40 x 1000000"),
        ({"ImageInfo/DataType": integer(12)}, "DataType 12"),
        ({"ImageInfo/AcquisitionMode": integer(3)}, "not a tomography"),
    ],
)
def test_faults_name_the_file(write, changes, cause):
    message = refusal(write(changes))
    assert "tooth.txrm" in message
    assert cause in message


def test_damaged_files_and_volumes(write):
    whole = (path := write({})).read_bytes()
    for content in (
        b"",
        whole[: len(whole) // 2],
        whole[:44] + b"\xff" * 4 + whole[48:],
        b"a" * 999,
    ):
        path.write_bytes(content)
        assert "tooth.txrm is truncated, damaged" in refusal(path)
    path.unlink()
    assert "already reconstructed" in refusal(write({}, name="tooth.txm"))
    assert "already reconstructed" in refusal(path.parent)


def test_a_scan_with_no_reference_is_warned_of(write):
    report = read(write({key: None for key in streams() if key.startswith("ReferenceData")}))[1]
    assert any("has no reference image" in warning for warning in report.warnings)
