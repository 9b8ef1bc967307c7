"""Projections in files that hold no geometry, and the poses that a scan.toml gives them."""

import gzip
import os
import zipfile
import zlib

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile

from inrgrad import ConeBeam
from inrgrad.io import Reading
from tests.io.scans import PHANTOM, assert_reconstructs, describe, read, refusal, write_images

pytestmark = pytest.mark.usefixtures("unchecked_axis")

BEAM = ConeBeam(np.arange(36) * 10.0, (30, 44), (1.25, 1.0), 50, 100, (14.2, 22.25))
KEYS = {"det_spacing": [1.25, 1.0], "det_center": [14.2, 22.25], "angles_deg": "{ stop = 360 }"}
LINES = PHANTOM.projections(BEAM).numpy()
FLAT = np.random.default_rng(0).integers(30_000, 40_000, (30, 44)).astype("u2")
COUNTS = (FLAT * np.exp(-LINES)).round().astype("u2")
EVEN = (40_000 * np.exp(-LINES)).round().astype("u2")


def hdf5(path, userblock=None, **arrays):
    with h5py.File(path, "w", userblock_size=userblock) as file:
        file.update({name.replace("__", "/"): array for name, array in arrays.items()})


def matlab_73(path, **arrays):
    hdf5(path, 512, **{name: array.T for name, array in arrays.items()})
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def metaimage(path, content, **changes):
    fields = {"NDims": 3, "DimSize": "44 30 36", "ElementType": "MET_FLOAT"} | changes
    fields |= {"ElementSpacing": "1 1.25 7"}
    fields["ElementDataFile"] = "LOCAL" if path.suffix == ".mha" else "the data.bin"
    path.write_text("".join(f"{key} = {value}\r\n" for key, value in fields.items()))
    with open(path if path.suffix == ".mha" else path.with_name("the data.bin"), "ab") as file:
        file.write(content)


def nifti(path, dtype="f4"):
    image = nibabel.Nifti1Image(LINES.T, np.diag([1000, 1250, 1, 1]), dtype=dtype)
    image.header.set_xyzt_units("micron")
    image.to_filename(path)


def nrrd_file(path, dtype="<f4", **header):
    header |= {"space directions": np.diag([1.0, 1.25, 3]), "space dimension": 3}
    nrrd.write(str(path), LINES.astype(dtype), header, index_order="C")


def each(path, write):
    write_images(path.parent, LINES, path.name.replace("*", "{}"), write)


SIZED = {
    "p.mha": lambda p: metaimage(p, LINES.tobytes()),
    "z.mha": lambda p: metaimage(p, zlib.compress(LINES.tobytes()), CompressedData=True),
    "p.mhd": lambda p: metaimage(
        p, b"junk" + LINES.astype(">f4").tobytes(), HeaderSize=-1, ElementByteOrderMSB=True
    ),
    "p.nrrd": lambda p: nrrd_file(p, ">f8", encoding="raw"),
    "z.nrrd": lambda p: nrrd_file(p, encoding="gzip"),
    "p.nhdr": lambda p: nrrd_file(p, encoding="bzip2"),
    "p.nii": nifti,
    "p.nii.gz": lambda p: nifti(p, "i2"),  # with a slope and an intercept
}
PLAIN = {
    "p.npz": lambda p: np.savez_compressed(p, p=np.asfortranarray(LINES), angles=np.arange(36)),
    "p.h5": lambda p: hdf5(p, a__b=LINES[:, None], pitch=1.0),
    "p_*.npz": lambda p: each(p, np.savez),
    "p_*.mat": lambda p: each(p, lambda path, image: scipy.io.savemat(path, {"image": image})),
}
ORDERED = {
    "p.mat": ("row col view", lambda p, a: scipy.io.savemat(p, {"p": a}, do_compression=True)),
    "q.mat:scan.p": ("col view row", lambda p, a: scipy.io.savemat(p, {"scan": {"p": a, "q": a}})),
    "r.mat:p": ("row col view", lambda p, a: matlab_73(p, p=a, q=a)),
    "p.h5:/a/b": ("row view col", lambda p, a: hdf5(p, a__b=a, c=0 * a)),
    "p.npz:b": ("view col row", lambda p, a: np.savez(p, a=0 * a, b=a)),
    "p.npy": ("row view col", np.save),
    "p.tif": ("row view col", tifffile.imwrite),
}


def assert_is_the_scan(folder):
    scan, report = read(folder)
    assert scan.geometry == BEAM
    np.testing.assert_allclose(scan.projections, LINES, atol=1e-4)
    assert not report.warnings
    return scan


@pytest.mark.parametrize("name", SIZED | PLAIN)
def test_from_file_to_volume(tmp_path, name):
    (SIZED | PLAIN)[name](tmp_path / name)
    keys = KEYS | {"det_spacing": None} if name in SIZED else KEYS
    assert_reconstructs(assert_is_the_scan(describe(tmp_path, f'projections = "{name}"', **keys)))


@pytest.mark.parametrize("name", ORDERED)
def test_a_named_array_in_any_order(tmp_path, name):
    axes, write = ORDERED[name]
    order = [["view", "row", "col"].index(axis) for axis in axes.split()]
    write(tmp_path / name.split(":")[0], LINES.transpose(order))
    describe(tmp_path, f'projections = "{name}"\naxes = {axes.split()}', **KEYS)
    assert_reconstructs(assert_is_the_scan(tmp_path))
    np.testing.assert_array_equal(read(tmp_path, rows=(3, 9))[0].projections, LINES[:, 3:9])


def test_flats_and_angles_from_the_same_file(tmp_path):
    arrays = {"p": np.moveaxis(COUNTS, 0, 2), "flat": FLAT, "theta": BEAM.angles_deg}
    scipy.io.savemat(tmp_path / "s.mat", arrays)
    data = 'projections = "s.mat:p"\nflats = "s.mat:flat"\naxes = "rows, columns, angles"'
    assert_is_the_scan(describe(tmp_path, data, **KEYS | {"angles_deg": '"s.mat:theta"'}))


def test_a_flat_image_lies_as_the_projections_do(tmp_path):
    np.save(tmp_path / "p.npy", COUNTS.T)
    tifffile.imwrite(tmp_path / "flat.tif", FLAT.T)
    data = 'projections = "p.npy"\nflats = "flat.tif"\naxes = ["col", "row", "view"]'
    assert_is_the_scan(describe(tmp_path, data, **KEYS))


def test_a_sinogram_with_its_views_last(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"p": LINES[:, 17].T})
    keys = KEYS | {"beam": '"fan"', "det_center": 22.25}
    assert "axes = ['col', 'view']" in refusal(describe(tmp_path, 'projections = "s.mat"', **keys))
    describe(tmp_path, "projections = 's.mat'\naxes = ['col', 'view']", **keys)
    np.testing.assert_array_equal(read(tmp_path)[0].projections, LINES[:, 17])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (
            '"p.npz"',
            'holds a (30, 36, 44), flat (30, 36, 44); name the one to read, as in "p.npz:a"',
        ),
        ('"p.npz:falt"', "p.npz has no falt; did you mean flat?"),
        ('"p.npz:a"', "as in axes = ['row', 'view', 'col']"),
        ('"p.npz:a"\naxes = "row, row, col"', 'expected "view", "row" and "col"'),
        ('"p.mat"', "does not say which axis of p.mat is the views"),
    ],
)
def test_what_is_ambiguous_is_asked_for(tmp_path, data, cause):
    np.savez(tmp_path / "p.npz", a=LINES.swapaxes(0, 1), flat=LINES.swapaxes(0, 1))
    scipy.io.savemat(tmp_path / "p.mat", {"p": np.ones((36, 36, 36))})
    angles = {"angles_deg": "{ stop = 360, count = 36 }"}
    assert cause in refusal(describe(tmp_path, f"projections = {data}", **KEYS | angles))


@pytest.mark.parametrize("name", [*SIZED, "p.npz", "p.h5"])
def test_a_truncated_file_is_refused(tmp_path, name):
    (SIZED | PLAIN)[name](tmp_path / name)
    largest = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    describe(tmp_path, f'projections = "{name}"', **KEYS)
    for size in (largest.stat().st_size - 99, 30):
        os.truncate(largest, size)
        assert f"{largest} is truncated" in refusal(tmp_path)


def test_a_file_that_claims_too_much_or_unpacks_to_more(tmp_path):
    path, zeros = tmp_path / "p.mha", gzip.compress(bytes(10**7))
    describe(tmp_path, 'projections = "p.mha"', **KEYS)
    metaimage(path, zeros, CompressedData=True)
    assert "unpacks to over the 190,080 bytes" in refusal(tmp_path)
    metaimage(path, zeros, CompressedData=True, DimSize="9000 9000 90000")
    assert "this machine has" in refusal(tmp_path)
    metaimage(path, zeros, DimSize="9000 9000 90000")
    assert "p.mha is truncated" in refusal(tmp_path)
    with zipfile.ZipFile(tmp_path / "p.npz", "w") as archive, archive.open("p.npy", "w") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**9, 9, 9)}
        np.lib.format.write_array_header_1_0(file, header)
    assert "claims 1,000,000,000 views" in refusal(describe(tmp_path, 'projections = "p.npz"'))


def test_a_pickle_in_an_archive_is_not_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "p.npz", p=np.full((2, 2, 2), MakesAFolder()))
    assert "holds object" in refusal(describe(tmp_path, 'projections = "p.npz:p"'))
    np.save(tmp_path / "p.npy", LINES)
    describe(tmp_path, 'projections = "p.npy"', angles_deg='"p.npz:p"')
    assert "not a table of numbers" in refusal(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_raw_frames_in_one_file_or_many(tmp_path):
    frames = [image.astype(">u2").tobytes() for image in COUNTS]
    (tmp_path / "all.dat").write_bytes(b"h" * 7 + b"gap".join(frames))
    (tmp_path / "flat.dat").write_bytes(b"h" * 7 + FLAT.astype(">u2").tobytes())
    raw = 'raw = { shape = [30, 44], dtype = "uint16", byte_order = "big", header = 7, gap = 3 }'
    describe(tmp_path, f'projections = "all.dat"\nflats = "flat.dat"\n{raw}', **KEYS)
    assert_reconstructs(assert_is_the_scan(tmp_path))
    write_images(tmp_path / "views", LINES, "v{}.raw", lambda path, image: image.tofile(path))
    (tmp_path / "views/notes.txt").write_text("a tooth")
    raw = 'raw = { shape = [30, 44], dtype = "float32" }'
    assert_is_the_scan(describe(tmp_path, f'projections = "views"\n{raw}', **KEYS))


def test_raw_frames_that_are_described_wrongly(tmp_path):
    def described(raw):
        return describe(tmp_path, f'projections = "p.raw"\nwhite = 40000\n{raw}', **KEYS)

    np.roll(EVEN, 1, 0).tofile(tmp_path / "p.raw")
    assert "raw = { shape" in refusal(tmp_path)
    assert "p.raw has no header" in refusal(described(""))
    assert "has 95,040 bytes" in refusal(described('raw = { shape = [31, 44], dtype = "uint16" }'))
    assert "claims images" in refusal(described('raw = { shape = [0, 44], dtype = "uint16" }'))
    assert "dtype is object" in refusal(described('raw = { shape = [30, 44], dtype = "object" }'))
    swapped = described('raw = { shape = [44, 30], dtype = "uint16" }')
    assert "far smoother with shape = [30, 44]" in read(swapped)[1].warnings[0]
    swapped = described('raw = { shape = [30, 44], dtype = "uint16", byte_order = "big" }')
    assert "far smoother with the other byte_order" in read(swapped)[1].warnings[0]


def matrices():
    """From the manual's frame: a point's column and row, by similar triangles."""
    sin, cos = np.sin(np.deg2rad(BEAM.angles_deg)), np.cos(np.deg2rad(BEAM.angles_deg))
    zero = np.zeros(36)
    depth, across = np.c_[-sin, cos, zero, zero + 50], np.c_[cos, sin, zero, zero]
    return -3 * np.stack([100 * across + 22.25 * depth, [0, 0, 80, 0] + 14.2 * depth, depth], 1)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.npy", np.save),
        ("m.txt", lambda path, m: np.savetxt(path, m.reshape(-1, 4))),
        ("m.csv", lambda path, m: np.savetxt(path, m.reshape(-1, 12), delimiter=",")),
        ("m.mat", lambda path, m: scipy.io.savemat(path, {"P": np.moveaxis(m, 0, 2)})),
        ("m*.txt", lambda path, m: write_images(path.parent, m, "m{}.txt", np.savetxt)),
        (None, None),
    ],
)
def test_projection_matrices(tmp_path, name, write):
    np.save(tmp_path / "p.npy", LINES)
    if write:
        write(tmp_path / name, matrices())
    keys = dict.fromkeys(["sod", "sdd", "det_center", "angles_deg"]) | {"beam": '"vector"'}
    given = f'"{name}"' if name else matrices().tolist()
    describe(tmp_path, 'projections = "p.npy"', matrices=given, det_spacing=[1.25, 1], **keys)
    scan, report = read(tmp_path)
    np.testing.assert_allclose(Reading(tmp_path).geometry.poses().corner, BEAM.poses().corner)
    assert_reconstructs(scan)
    assert not report.warnings
    describe(tmp_path, 'projections = "p.npy"', matrices=matrices()[1:].tolist(), **keys)
    assert "has 35 matrices but there are 36" in refusal(tmp_path)
