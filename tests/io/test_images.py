"""Images as people save them give one result, and a damaged set names the file."""

import shutil
import struct
import unicodedata
from functools import partial

import imagecodecs
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

from inrgrad.io.files import in_order
from tests.io.scans import (
    COUNTS,
    WHITE,
    assert_is_the_counts,
    describe,
    read,
    refusal,
    write_images,
)

pytestmark = pytest.mark.usefixtures("unchecked_axis")

RGB = np.repeat(COUNTS[..., None], 3, -1)
RGBA = np.concatenate([RGB, np.full_like(RGB[..., :1], 255)], -1)
DEEP = COUNTS.astype(np.uint16) * 257


def tiff(**options):
    return partial(tifffile.imwrite, **options)


def png(path, image):
    path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(image)))


def with_thumbnail(path, image):
    tifffile.imwrite(path, image)
    tifffile.imwrite(path, image[::4, ::4], append=True, subfiletype=1)


GREYS = np.tile(np.arange(255, -1, -1, dtype=np.uint16) * 257, (3, 1))
FORMS = {
    "8 bits": ("tif", COUNTS, tiff(), 1),
    "16 bits": ("tif", DEEP, tiff(), 257),
    "32 bits": ("tif", COUNTS.astype(np.uint32) << 20, tiff(), 2**20),
    "signed": ("tif", COUNTS.astype(np.int16), tiff(), 1),
    "float": ("tif", COUNTS.astype(np.float32), tiff(), 1),
    "big-endian": ("tif", COUNTS.astype(np.uint16), tiff(byteorder=">"), 1),
    "BigTIFF": ("tiff", DEEP, tiff(bigtiff=True), 257),
    "LZW": ("tif", DEEP, tiff(compression="lzw", predictor=True), 257),
    "deflate": ("tif", DEEP, tiff(compression="zlib", byteorder=">"), 257),
    "PackBits": ("tif", COUNTS, tiff(compression="packbits"), 1),
    "tiles": ("tif", DEEP, tiff(tile=(16, 16)), 257),
    "strips": ("tif", DEEP, tiff(rowsperstrip=3), 257),
    "thumbnail": ("tif", DEEP, with_thumbnail, 257),
    "palette": ("tif", 255 - COUNTS, tiff(photometric="palette", colormap=GREYS), 1),
    "RGB TIFF": ("tif", RGB, tiff(photometric="rgb"), 1),
    "RGB planes": ("tif", np.moveaxis(RGB, 3, 1), tiff(photometric="rgb", planarconfig=2), 1),
    "PNG": ("png", COUNTS, png, 1),
    "16-bit PNG": ("png", DEEP, png, 257),
    "RGBA PNG": ("png", RGBA, png, 1),
    "16-bit RGB PNG": ("png", RGB.astype(np.uint16) * 200, png, 200),
    "BMP": ("bmp", COUNTS, iio.imwrite, 1),
    "RGB BMP": ("bmp", RGB, iio.imwrite, 1),
    "PNG named TIFF": ("tif", COUNTS, png, 1),
    "npy": ("npy", COUNTS.astype(">f8"), np.save, 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_pixel_formats(tmp_path, form):
    suffix, images, write, scale = FORMS[form]
    write_images(tmp_path, images, "p_{:03}." + suffix, write)
    assert_is_the_counts(describe(tmp_path, f'projections = "p_*"\nwhite = {WHITE * scale}'))


def page_by_page(path, images):
    for image in images:
        tifffile.imwrite(path, image, append=True, metadata=None)


STACKS = {
    "plain": tiff(),
    "compressed": tiff(compression="zlib"),
    "ImageJ": tiff(imagej=True, byteorder=">"),
    "ImageJ over 4 GB": tiff(imagej=True, truncate=True),
    "one page described": tiff(truncate=True),
    "appended": page_by_page,
}


@pytest.mark.parametrize("form", STACKS)
def test_multi_page_tiff_whole_and_truncated(tmp_path, form):
    path = tmp_path / "stack.tif"
    STACKS[form](path, COUNTS)
    assert_is_the_counts(describe(tmp_path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "stack.tif is truncated" in refusal(tmp_path)


def test_a_stack_in_several_files(tmp_path):
    write_images(tmp_path, [COUNTS[:7], COUNTS[7:]], "part{}.tif", first=9)
    assert_is_the_counts(describe(tmp_path))


@pytest.mark.parametrize("name", ["p{}.tif", "P_{:04}.TIF", "{}.tif", "scan 2 (é) [{}].Tif"])
def test_names(tmp_path, name):
    assert_is_the_counts(describe(write_images(tmp_path, name=name)))


@pytest.mark.parametrize(
    "names",
    [
        ["p_-10.5", "p_-2", "p_0", "p_0.25", "p_0.5", "p_10"],
        ["p-1", "p-2", "p-10"],
        ["s1.1", "s1.2", "s1.10", "s1.11"],
        ["a2_9", "a2_10", "a10_1"],
    ],
)
def test_numbers_sort_as_numbers(tmp_path, names):
    paths = [tmp_path / f"{name}.tif" for name in names]
    assert in_order(paths[::-1]) == in_order(paths[1::2] + paths[::2]) == paths


def test_stray_and_hidden_files(tmp_path):
    write_images(tmp_path)
    for name in ("._p_003.tif", ".DS_Store", "Thumbs.db", "p_notes.txt", "~$p_001.tif"):
        (tmp_path / name).write_bytes(b"not an image")
    (tmp_path / "p_old.tif").mkdir()
    tifffile.imwrite(tmp_path / "volume.tif", np.zeros((5, 6, 7), "f4"))
    shutil.copy(tmp_path / "p_003.tif", tmp_path / "p_003 - Copy.tif")
    tifffile.imwrite(tmp_path / "flat.tif", np.full_like(COUNTS[0], WHITE))
    report = assert_is_the_counts(describe(tmp_path, 'projections = "*"\nflats = "flat.tif"'))
    (note,) = report.assumed
    assert "p_003 - Copy.tif" in note
    assert "volume.tif" in note


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_spaces_accents_and_brackets_in_paths(tmp_path, form):
    folder = tmp_path / "Größe [1] été"
    write_images(folder / unicodedata.normalize(form, "données brutes"))
    assert_is_the_counts(describe(folder, f'projections = "Données brutes"\nwhite = {WHITE}'))


def test_two_series_are_not_mixed(tmp_path):
    write_images(write_images(tmp_path), name="q_{}.tif")
    assert "several series of images (12 like p_000.tif, 12 like q_0.tif)" in refusal(
        describe(tmp_path)
    )


@pytest.mark.parametrize("angles", ["{ step = 30 }", "{ stop = 360 }", str([*range(0, 360, 30)])])
def test_a_missing_image_is_named(tmp_path, angles):
    (write_images(tmp_path) / "p_004.tif").unlink()
    message = refusal(describe(tmp_path, angles_deg=angles))
    assert f"image 4 is missing between {tmp_path / 'p_003.tif'} and p_005.tif" in message


def test_a_gap_that_is_meant(tmp_path):
    (write_images(tmp_path) / "p_011.tif").rename(tmp_path / "p_020.tif")
    assert_is_the_counts(describe(tmp_path, angles_deg="{ step = 30, count = 12 }"))


def test_one_number_twice(tmp_path):
    shutil.copy(write_images(tmp_path) / "p_004.tif", tmp_path / "p_4.tif")
    assert "p_4.tif have the same number" in refusal(describe(tmp_path))


@pytest.mark.parametrize("form", ["16 bits", "LZW", "deflate", "PNG", "BMP", "npy"])
@pytest.mark.parametrize("kept", [0.0, 0.3, 0.9])
def test_a_truncated_image_is_named(tmp_path, form, kept):
    suffix, images, write, _ = FORMS[form]
    path = write_images(tmp_path, images, "p_{}." + suffix, write) / f"p_5.{suffix}"
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert f"{path} is truncated" in refusal(describe(tmp_path, 'projections = "p*"\nwhite = 1'))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (COUNTS[0, :, 1:], "has 14 rows and 21 columns"),
        (DEEP[0], "has 16 bits a pixel"),
        (COUNTS[:5], "holds 5 images"),
        (RGB[0] * np.array([1, 0, 1], np.uint8), "is in colour"),
        (COUNTS[0] * 0, "is blank"),
    ],
)
def test_an_image_unlike_the_others_is_named(tmp_path, image, cause):
    tifffile.imwrite(write_images(tmp_path) / "p_005.tif", image)
    assert f"p_005.tif {cause}" in refusal(describe(tmp_path))


def test_only_the_views_asked_for_are_opened(tmp_path):
    describe(write_images(tmp_path))
    for view in {*range(12)} - {0, 3, 6, 9}:
        (tmp_path / f"p_{view:03}.tif").write_bytes(b"")
    scan, _ = read(tmp_path, views=4)
    assert scan.geometry.angles_deg == (0, 90, 180, 270)
    np.testing.assert_allclose(scan.projections, -np.log(COUNTS[::3] / WHITE), atol=1e-6)


def test_images_that_claim_too_much(tmp_path):
    path = tmp_path / "p.png"
    png(path, COUNTS[0])
    content = path.read_bytes()
    path.write_bytes(content[:16] + struct.pack(">II", 60_000, 50_000) + content[24:])
    assert "p.png claims images of 50000 x 60000" in refusal(
        describe(tmp_path, 'projections = "p.png"')
    )

    tifffile.imwrite(tmp_path / "p.tif", COUNTS[0])
    with tifffile.TiffFile(tmp_path / "p.tif", mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(2**31)
    assert "p.tif claims images of 14 x 2147483648" in refusal(describe(tmp_path))

    with open(tmp_path / "p.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (9000, 9000, 9000)}
        np.lib.format.write_array_header_1_0(file, header)
    assert "p.npy is truncated" in refusal(describe(tmp_path, 'projections = "p.npy"'))
