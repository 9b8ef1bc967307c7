"""FITS and EDF images."""

import numpy as np
import pytest

from inrgrad.io.images import open_image
from tests.io.scans import COUNTS, assert_is_the_counts, describe, refusal, write_images

STACK = np.random.default_rng(0).integers(0, 120, (3, 5, 7))


def fits(path, image):
    """Unsigned, as a camera writes it."""
    cards = {"SIMPLE": "T", "BITPIX": 16, "NAXIS": 2, "NAXIS1": image.shape[1]}
    cards |= {"NAXIS2": len(image), "BZERO": "32768 / offset"}
    header = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
    path.write_bytes(
        header.ljust(2880).encode() + (image.astype(int) - 32768).astype(">i2").tobytes()
    )


def edf(path, image):
    keys = f"ByteOrder = HighByteFirst ;\nDataType = UnsignedShort ;\nDim_1 = {image.shape[1]} ;\n"
    header = f"{{\n{keys}Dim_2 = {len(image)} ;\n".ljust(1022) + "}\n"
    path.write_bytes(header.encode() + image.astype(">u2").tobytes())


@pytest.mark.parametrize("write", [fits, edf])
def test_a_folder_is_recognised_read_and_checked(tmp_path, write):
    write_images(tmp_path, COUNTS, f"p_{{:03}}.{write.__name__}", write)
    assert f'projections = "p_*.{write.__name__}"' in refusal(tmp_path)
    assert_is_the_counts(describe(tmp_path, 'projections = "p_*"\nwhite = 250'))
    cut = tmp_path / f"p_004.{write.__name__}"
    cut.write_bytes(cut.read_bytes()[:-9])
    assert f"{cut} is truncated" in refusal(tmp_path)


def assert_is_the_stack(path, stack):
    frames = open_image(path)
    np.testing.assert_array_equal([frames.read(k, slice(1, 4)) for k in range(3)], stack[:, 1:4])
    assert len(frames) == 3 and frames.read(0).dtype == stack.dtype


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_what_astropy_writes(tmp_path, dtype):
    library, stack = pytest.importorskip("astropy.io.fits"), STACK.astype(dtype)
    library.writeto(tmp_path / "a.fits", stack)
    library.HDUList([library.PrimaryHDU(), library.ImageHDU(stack)]).writeto(tmp_path / "b.fits")
    assert_is_the_stack(tmp_path / "a.fits", stack)
    assert_is_the_stack(tmp_path / "b.fits", stack)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_what_fabio_writes(tmp_path, dtype):
    stack = STACK.astype(dtype)
    image = pytest.importorskip("fabio.edfimage").EdfImage(stack[0])
    for frame in stack[1:]:
        image.append_frame(data=frame)
    image.write(str(tmp_path / "a.edf"))
    assert_is_the_stack(tmp_path / "a.edf", stack)
