"""NAF's pickles, and the unpickler that reads them."""

import os
import pickle
import struct

import numpy as np
import pytest

from inrgrad import load_scan
from inrgrad.io.pickles import read_pickle
from tests.io.scans import BLOBS, assert_consistent, radiograph, refusal, turned


def data_set(mode="cone"):
    """At angle 0 NAF's source is on +x, its columns run along +y and its rows along -z."""
    angles, sod = np.arange(10) * np.pi / 10 + 0.2, 50 if mode == "cone" else 1e5
    y, z = np.meshgrid((np.arange(22) - 10.5) * 2.0 + 1.5, -((np.arange(14) - 6.5) * 2.2 - 0.9))
    pixels, source = np.stack([np.full_like(y, -50), y, z], -1), np.array([sod, 0, 0])
    views = [radiograph(BLOBS, turned(-np.rad2deg(a)).apply, source, pixels) for a in angles]
    return {
        "DSD": 100,
        "DSO": np.float64(50),
        "nDetector": [14, 22],
        "dDetector": [2.2, 2.0],
        "offDetector": [1.5, 0.9],
        "mode": mode,
        "filter": None,
        "train": {"angles": angles, "projections": np.array(views, np.float32)},
    }


@pytest.fixture
def file(tmp_path):
    def write(content, protocol=4):
        raw = content if isinstance(content, bytes) else pickle.dumps(content, protocol)
        (path := tmp_path / "chest_50.pickle").write_bytes(raw)
        return path

    return write


@pytest.mark.parametrize("mode", ["cone", "parallel"])
def test_geometry_with_no_ground_truth(file, mode):
    content = data_set(mode)
    assert_consistent(load_scan(file(content)))
    content["train"]["projections"] = list(content["train"]["projections"])
    assert_consistent(load_scan(file(content).parent))


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_arrays_of_any_layout(file, protocol):
    array = np.arange(24.0).reshape(2, 3, 4)
    arrays = [array, array.T, array[:, ::-1], array.transpose(1, 0, 2), array.astype(">i2")]
    for got, expected in zip(read_pickle(file(arrays, protocol)), arrays, strict=True):
        np.testing.assert_array_equal(got, expected, strict=False)


def test_code_is_not_run(file, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    assert "mkdir; a pickle can run code" in refusal(file(data_set() | {"x": MakesAFolder()}))
    assert not (tmp_path / "made").exists()


class Oversized:
    def __reduce__(self):
        build, arguments, state = np.zeros(3).__reduce__()
        return build, arguments, (1, (10**6, 10**6), *state[2:])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (np.array([None]), "an array of type O"),
        (Oversized(), "claims shape (1000000, 1000000)"),
        (b"\x80\x04\x8e" + struct.pack("<Q", 2**40), "is truncated"),
        (b"\x80\x04Nr\xff\xff\xff\x7f.", "LONG_BINPUT claims"),
        (pickle.dumps(data_set())[:-500], "is truncated"),
        ([1, 2], "not a NAF data set"),
        (data_set() | {"DSO": "far"}, "DSO is not a number"),
    ],
    ids=range(7),
)
def test_faults_name_the_file(file, content, cause):
    message = refusal(file(content))
    assert "chest_50.pickle" in message
    assert cause in message
