import io
import weakref
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from inrgrad import Grid
from inrgrad.io.output import volumes
from inrgrad.io.output.volumes import check_format, planes, writer_for

ENDINGS = [".tif", ".nrrd", ".nii", ".nii.gz", ".npy"]
# With the centre of the first voxel, worked out by hand.
CASES = [
    (Grid((5, 6, 7), (0.5, 0.25, 0.1), (10, -2, 3)), (9.0, -2.625, 2.7)),
    (Grid((6, 7), (0.25, 0.1), (-2, 3)), (-2.625, 2.7)),
]
READERS = {
    ".tif": tifffile.imread,
    ".nrrd": lambda path: nrrd.read(str(path), index_order="C")[0],
    ".nii": lambda path: np.asarray(nibabel.load(path).dataobj).T,
    ".nii.gz": lambda path: np.asarray(nibabel.load(path).dataobj).T,
    ".npy": np.load,
}


def write(path, grid):
    volume = torch.randn(grid.shape)
    slabs = [(z, volume[z : z + 2]) for z in range(0, len(volume), 2)]
    with path.open("w+b") as file:
        writer_for(path)(file, grid, planes(grid, slabs if grid.ndim == 3 else [(0, volume)]))
    return volume.numpy()


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("shape", [(5, 6, 7), (6, 7), (3, 5, 3), (4, 5, 4), (1, 5, 6), (5, 6, 1)])
def test_values_come_back(tmp_path, ending, shape):
    path = tmp_path / f"v{ending}"
    volume = write(path, Grid(shape, 1.0, fov=None))
    got = READERS[ending](path)
    assert got.dtype == np.float32
    if ending == ".tif":  # its reader drops axes of one sample
        got, volume = got.squeeze(), volume.squeeze()
    np.testing.assert_array_equal(got, volume)


@pytest.mark.parametrize(("grid", "origin"), CASES)
def test_nrrd_has_spacing_and_origin(tmp_path, grid, origin):
    write(tmp_path / "v.NRRD", grid)
    header = nrrd.read_header(str(tmp_path / "v.NRRD"))
    np.testing.assert_allclose(header["space directions"], np.diag(grid.spacing[::-1]))
    np.testing.assert_allclose(header["space origin"], origin[::-1])
    assert header["space units"] == ["mm"] * grid.ndim


@pytest.mark.parametrize("ending", [".nii", ".nii.gz"])
@pytest.mark.parametrize(("grid", "origin"), CASES)
def test_nifti_has_spacing_and_origin(tmp_path, ending, grid, origin):
    write(tmp_path / f"v{ending}", grid)
    image = nibabel.load(tmp_path / f"v{ending}")
    axes = grid.ndim
    for affine, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
        assert code == 1
        np.testing.assert_allclose(affine[:axes, :axes], np.diag(grid.spacing[::-1]), rtol=1e-6)
        np.testing.assert_allclose(affine[:axes, 3], origin[::-1], rtol=1e-6)
    assert image.header.get_xyzt_units()[0] == "mm"


def test_a_side_too_long_for_nifti_1_gives_nifti_2(tmp_path):
    volume = write(tmp_path / "v.nii", Grid((2, 40_000), 1.0, fov=None))
    assert isinstance(nibabel.load(tmp_path / "v.nii"), nibabel.Nifti2Image)
    np.testing.assert_array_equal(READERS[".nii"](tmp_path / "v.nii"), volume)


@pytest.mark.parametrize(("grid", "origin"), CASES)
def test_tiff_has_what_imagej_reads(tmp_path, grid, origin):
    volume = write(tmp_path / "v.TIFF", grid)
    with Image.open(tmp_path / "v.TIFF") as image:
        tags = dict(image.tag_v2)
        image.seek(image.n_frames - 1)
        np.testing.assert_array_equal(image, volume.reshape(-1, 6, 7)[-1])
    text = dict(line.split("=") for line in tags[270].splitlines())
    assert text["unit"] == "cm" and tags[296] == 3
    assert [10 / float(tags[tag]) for tag in (283, 282)] == pytest.approx(grid.spacing[-2:])
    for name, first, step in zip("zyx"[-grid.ndim :], origin, grid.spacing, strict=True):
        assert (0 - float(text[f"{name}origin"])) * step == pytest.approx(first)
    assert (float(text["min"]), float(text["max"])) == pytest.approx((volume.min(), volume.max()))
    if grid.ndim == 3:
        assert (text["images"], text["slices"], text["spacing"]) == ("5", "5", "0.05")


def test_a_tiff_past_the_limit_is_one_page_and_contiguous_slices(tmp_path, monkeypatch):
    monkeypatch.setattr(volumes, "_TIFF_LIMIT", 500)
    volume = write(tmp_path / "v.tif", CASES[0][0])
    with Image.open(tmp_path / "v.tif") as image:
        assert image.n_frames == 1
        assert "images=5\n" in image.tag_v2[270]
        start = image.tag_v2[273][0]
    stored = np.fromfile(tmp_path / "v.tif", "<f4", volume.size, offset=start)
    np.testing.assert_array_equal(stored, volume.ravel())


@pytest.mark.parametrize("ending", ENDINGS)
def test_slabs_are_let_go(ending):
    grid, held = Grid((20, 8, 8), 1.0), []

    def slabs():
        for z in range(20):
            assert sum(ref() is not None for ref in held) <= 2
            values = np.ones((1, 8, 8), np.float32)
            held.append(weakref.ref(values))
            yield z, torch.from_numpy(values)

    writer_for(Path(f"v{ending}"))(io.BytesIO(), grid, planes(grid, slabs()))
    assert len(held) == 20


@pytest.mark.parametrize("ending", [".tif", ".npy"])
@pytest.mark.parametrize(
    ("slabs", "message"),
    [
        ([(0, torch.ones(2, 4, 4))], "end after 2 of 3"),
        ([(1, torch.ones(2, 4, 4))], "does not continue"),
        ([(0, torch.ones(3, 4, 5))], "does not continue"),
        ([(0, torch.ones(3, 4, 4)), (3, torch.ones(1, 4, 4))], "does not continue"),
        ([(0, torch.ones(1, 4, 4)), (1, torch.ones(2, 4, 4) / 0)], "slice 1 .* infinity"),
    ],
)
def test_slabs_that_are_not_the_volume_are_refused(ending, slabs, message):
    grid = Grid((3, 4, 4), 1.0)
    with pytest.raises((ValueError, FloatingPointError), match=message):
        writer_for(Path(f"v{ending}"))(io.BytesIO(), grid, planes(grid, slabs))


def test_unfit_formats_are_refused():
    with pytest.raises(ValueError, match=r"v\.raw .* \.nii\.gz, \.npy or"):
        writer_for(Path("v.raw"))
    with pytest.raises(ValueError, match="4 GB of a TIFF page"):
        check_format(Path("v.tif"), Grid((40_000, 40_000), 1.0))
