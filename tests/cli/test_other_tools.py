"""Volumes for other programs, read back by libraries that did not write them."""

import json
import os

import imagecodecs
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch

from inrgrad import Grid
from inrgrad.io.output import ome_zarr
from inrgrad.io.output.encoding import Encoding
from inrgrad.io.output.results import Outputs
from tests.cli.runs import run

pytestmark = pytest.mark.usefixtures("blank_previews")

GRID = Grid((19, 6, 9), (0.5, 0.25, 0.125), (3.0, -2.0, 1.0))
VOLUME = torch.rand(GRID.shape, generator=torch.Generator().manual_seed(0)) / 20
ORIGIN = [float(axis[0]) for axis in GRID.positions()]
HU = 1000 * (VOLUME.numpy() / 0.02 - 1)


def write(path, slabs=None, overwrite=False, of_patient=False, grid=GRID, **encoding):
    outputs = Outputs(path, overwrite, of_patient, Encoding(**encoding))
    outputs.check_names(None, model=False)
    outputs.check_room(grid)
    volume = [(0, VOLUME[: grid.shape[0]] if grid.ndim == 3 else VOLUME[0])]
    return outputs.settled(grid, lambda: volume).write(grid, slabs or volume, {})


def itk_values(image):
    return sitk.GetArrayFromImage(image)


def zarr_level(store, level):
    """By the format's description alone."""
    about = json.loads((store / level / ".zarray").read_text())
    shape, chunks = np.array(about["shape"]), np.array(about["chunks"])
    whole = np.zeros(-(-shape // chunks) * chunks, about["dtype"])
    for index in np.ndindex(*-(-shape // chunks)):
        raw = imagecodecs.blosc_decode(store.joinpath(level, *map(str, index)).read_bytes())
        at = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, chunks, strict=True))
        whole[at] = np.frombuffer(raw, about["dtype"]).reshape(chunks)
    return whole[tuple(map(slice, shape))]


@pytest.mark.parametrize("of_patient", [False, True])
def test_a_dicom_series_lies_where_the_nifti_does(tmp_path, of_patient):
    write(tmp_path / "s_%04d.dcm", of_patient=of_patient, water=0.02)
    write(tmp_path / "v.nii", of_patient=of_patient)
    series = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path)))
    nifti = sitk.ReadImage(tmp_path / "v.nii")
    np.testing.assert_allclose(itk_values(series), HU, atol=0.501)
    for place in (0, 0, 0), (8, 2, 17):
        found, expected = (image.TransformIndexToPhysicalPoint(place) for image in (series, nifti))
        np.testing.assert_allclose(found, expected, atol=1e-5)
    sign = 1 if of_patient else -1
    np.testing.assert_allclose(series.GetOrigin(), np.multiply(ORIGIN[::-1], (sign, sign, 1)))


def test_dicom_with_no_water_keeps_the_attenuation(tmp_path):
    write(tmp_path / "%d.dcm")
    np.testing.assert_allclose(
        itk_values(sitk.ReadImage(tmp_path / "7.dcm"))[0], VOLUME[7], atol=1e-6
    )


def test_tiff_has_its_spacing_and_its_window(tmp_path):
    write(tmp_path / "v.tif", window=(0.01, 0.04))
    image = sitk.ReadImage(tmp_path / "v.tif")
    assert image.GetSpacing()[:2] == pytest.approx((0.125, 0.25))
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        values = itk_values(image) * file.imagej_metadata["c1"] + file.imagej_metadata["c0"]
    np.testing.assert_allclose(values, VOLUME.clamp(0.01, 0.04), atol=3e-7)


def test_nifti_in_16_bits_gives_the_values_back(tmp_path):
    write(tmp_path / "v.nii.gz", dtype="uint16")
    image = nibabel.load(tmp_path / "v.nii.gz")
    assert image.get_data_dtype() == "u2"
    np.testing.assert_allclose(image.get_fdata().T, VOLUME, atol=5e-7)


def test_hounsfield_units_as_floats(tmp_path):
    write(tmp_path / "v.nrrd", water=0.02)
    np.testing.assert_allclose(itk_values(sitk.ReadImage(tmp_path / "v.nrrd")), HU, atol=1e-3)
    volume = json.loads((tmp_path / "v.nrrd.json").read_text())["volume"]
    assert (volume["unit"], volume["water"]) == ("HU", 0.02)


def test_a_series_replaces_all_of_a_longer_one_and_nothing_else(tmp_path):
    (tmp_path / "s_7.tif").write_text("another file")
    write(tmp_path / "s_%03d.tif")
    with pytest.raises(FileExistsError, match=r"s_000\.tif exists"):
        write(tmp_path / "s_%03d.tif")
    write(tmp_path / "s_%03d.tif", overwrite=True, grid=Grid((4, 6, 9), GRID.spacing))
    files = sorted(tmp_path.glob("s_*"))
    assert [file.stem for file in files] == ["s_000", "s_001", "s_002", "s_003", "s_7"]
    np.testing.assert_array_equal(itk_values(sitk.ReadImage(files[:4])), VOLUME[:4])


@pytest.mark.parametrize("grid", [GRID, Grid((6, 9), (0.25, 0.125), (-2.0, 1.0))])
def test_ome_zarr_has_a_pyramid_of_means_in_their_places(tmp_path, monkeypatch, grid):
    monkeypatch.setattr(ome_zarr, "_SMALLEST", 5)
    for overwrite in False, True:
        write(store := tmp_path / "v.ome.zarr", overwrite=overwrite, grid=grid)
    volume = VOLUME if grid.ndim == 3 else VOLUME[0]
    (scales,) = json.loads((store / ".zattrs").read_text())["multiscales"]
    assert [axis["name"] for axis in scales["axes"]] == list("zyx"[-grid.ndim :])
    np.testing.assert_array_equal(zarr_level(store, "0"), volume)
    pool = torch.nn.functional.avg_pool3d if grid.ndim == 3 else torch.nn.functional.avg_pool2d
    np.testing.assert_allclose(
        zarr_level(store, "1"), pool(volume[None], 2, ceil_mode=True)[0], atol=1e-8
    )
    scale, move = scales["datasets"][1]["coordinateTransformations"]
    assert scale["scale"] == [2 * step for step in grid.spacing]
    assert move["translation"] == [float(axis[:2].mean()) for axis in grid.positions()]
    assert len(scales["datasets"]) == grid.ndim and len(os.listdir(tmp_path)) == 3


@pytest.mark.parametrize("name", ["v.ome.zarr", "s_%02d.tif", "s_%02d.dcm"])
def test_a_failure_half_way_leaves_the_earlier_result(tmp_path, name):
    def failing():
        yield 0, 2 * VOLUME[:17]
        raise OSError(28, "No space left on device")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    write(tmp_path / name)
    before = contents()
    with pytest.raises(OSError, match="free some space"):
        write(tmp_path / name, failing(), overwrite=True)
    assert contents() == before and not list(tmp_path.glob(".*"))


def test_a_folder_that_is_no_store_is_never_replaced(tmp_path):
    (tmp_path / "v.zarr").mkdir()
    with pytest.raises(FileExistsError, match="no Zarr store"):
        write(tmp_path / "v.zarr", overwrite=True)


@pytest.mark.parametrize("ending", [".tif", ".nrrd", ".nii.gz", ".npy"])
def test_convert_gives_what_writing_at_once_does(tmp_path, ending):
    write(tmp_path / f"v{ending}", of_patient=True)
    write(tmp_path / "a.nrrd", of_patient=True, water=0.02, window=(-1000, 1000))
    run(
        "convert",
        tmp_path / f"v{ending}",
        "-o",
        tmp_path / "b.nrrd",
        "--water",
        0.02,
        "--window",
        "-1000:1000",
    )
    assert (tmp_path / "b.nrrd").read_bytes() == (tmp_path / "a.nrrd").read_bytes()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("v.tif -o w.dcm", "w_%04d.dcm"),
        ("v.tif -o w_%d.dcm --dtype float32", "whole numbers"),
        ("v.tif -o w.tif --window 3", "two numbers"),
        ("v.tif -o w.tif --window 3:1", "must rise"),
        ("v.tif -o w.tif --water 0", "water"),
        ("v.tif -o v.tif --overwrite", "is the input"),
        ("whole.tif -o w.tif", "does not hold floats"),
        ("v.tif.json -o w.tif", "which format"),
    ],
)
def test_convert_names_what_is_wrong(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "v.tif"), write(tmp_path / "whole.tif", dtype="uint16")
    assert cause in run("convert", *words.split()).error
