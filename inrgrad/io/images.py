"""Image files and .npy arrays as stacks of grey frames."""

import math
import struct
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .errors import ScanError, damaged, decoding
from .frames import ALL, ArrayFrames, Frames, Joined, read_rows, require_same_shape
from .headers import FITS_START, is_edf, open_edf, open_fits
from .inputs import protect
from .limits import check_claim

_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_START = b"\x89PNG\r\n\x1a\n"
_IMAGE = "a TIFF, PNG, BMP or JPEG image"


def open_images(paths: Sequence[Path], open_at: Callable[[int], Frames] | None = None) -> Frames:
    """The images of these files in order. Of single images, only the first file is opened now.

    `open_at` opens a file of another kind, given its place in `paths`.
    """
    protect(*paths)
    open_at = open_at or (lambda at: open_image(paths[at]))
    first = open_at(0)
    if len(paths) == 1:
        return first
    if len(first) > 1:
        return Joined([first, *map(open_at, range(1, len(paths)))])
    return _OnePerFile(paths, first, open_at)


def open_array(path: Path) -> np.ndarray:
    """A .npy file, mapped and not read."""
    with decoding(path, "a .npy file of numbers"):
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def as_sinogram(frames: Frames) -> Frames:
    """A single image as `[view, col]`; any other stack as it is."""
    source = frames.name(0).removeprefix("image 0 of ")
    return ArrayFrames(frames.read(0), source) if len(frames) == 1 else frames


class _OnePerFile(Frames):
    def __init__(
        self, paths: Sequence[Path], first: Frames, open_at: Callable[[int], Frames]
    ) -> None:
        self._paths, self._first, self._open_at, self.shape = paths, first, open_at, first.shape
        check_claim(paths[0].parent, len(paths), self.shape)
        self._dtype = first.read(0, slice(0, 1)).dtype
        self._last = threading.local()  # whose other rows are often wanted next

    def __len__(self) -> int:
        return len(self._paths)

    def name(self, index: int) -> str:
        return str(self._paths[index])

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        if getattr(self._last, "index", None) != index:
            self._last.file, self._last.index = self._open_at(index), index
        file = self._last.file
        require_same_shape(file, self._first)
        if len(file) > 1:
            raise ScanError(
                f"{self.name(index)} holds {len(file)} images but {self.name(0)} holds one; "
                "if it is not part of the scan, move it away"
            )
        image = file.read(0, rows)
        if (image.itemsize == 1) != (self._dtype.itemsize == 1):  # then the scales differ too
            raise ScanError(
                f"{self.name(index)} has {8 * image.itemsize} bits a pixel but {self.name(0)} has "
                f"{8 * self._dtype.itemsize}; save all the projections alike"
            )
        return image


def open_image(path: Path) -> Frames:
    """By content, since files get renamed."""
    with open(path, "rb") as file:
        start = file.read(24)
    if len(start) < 24:
        raise damaged(path, _IMAGE, f"it has {len(start)} bytes")
    if start.startswith(b"\x93NUMPY"):
        array = open_array(path)
        return ArrayFrames(array[(None,) * (3 - array.ndim)] if array.ndim else array, path)
    if start.startswith(FITS_START):
        return open_fits(path)
    if is_edf(start):
        return open_edf(path)
    return _Tiff(path) if start.startswith(_TIFF_STARTS) else _Picture(path, start)


class _Picture(Frames):
    def __init__(self, path: Path, start: bytes) -> None:
        self._path, self._png = path, start.startswith(_PNG_START)
        if self._png:
            cols, rows = struct.unpack(">II", start[16:])
        else:
            import imageio.v3 as iio

            with decoding(path, _IMAGE):
                rows, cols = iio.improps(path, plugin="pillow", index=0).shape[:2]
        self.shape = rows, cols
        check_claim(path, 1, self.shape)

    def __len__(self) -> int:
        return 1

    def name(self, index: int) -> str:
        return str(self._path)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        return _grey(self._decoded[rows], self._path)

    @cached_property
    def _decoded(self) -> np.ndarray:
        import imagecodecs
        import imageio.v3 as iio

        with decoding(self._path, _IMAGE):
            stored = self._path.read_bytes()
            if self._png:  # Pillow would cut 16-bit RGB to 8 bits
                return imagecodecs.png_decode(stored)
            # Twice as fast as Pillow, but it would fill in the rest of a truncated file.
            if stored.startswith(b"\xff\xd8") and stored.endswith(b"\xff\xd9"):
                return imagecodecs.jpeg8_decode(stored)
            return iio.imread(stored, plugin="pillow", index=0)


class _Tiff(Frames):
    """Holds no open file: it keeps where each page starts."""

    def __init__(self, path: Path) -> None:
        import tifffile

        self._path = path
        with decoding(path, "a TIFF"), tifffile.TiffFile(path) as file:
            first = file.pages.first
            self.shape = first.imagelength, first.imagewidth
            check_claim(path, first.imagedepth * first.samplesperpixel, self.shape)
            self._starts: Sequence[int] = self._page_starts(file)
            self._packed: np.dtype | None = None
            # ImageJ and tifffile can describe the first page alone, and pack the others after it.
            count = self._stated_count(file) if len(self._starts) == 1 else 1
            check_claim(path, count * len(self._starts), self.shape)
            if len(self._starts) == 1 and self._is_plain(first):
                self._packed = np.dtype(file.byteorder + np.dtype(first.dtype).char)
                start, size = first.dataoffsets[0], first.nbytes
                self._starts = range(start, start + count * size, size)
                self._require_bytes(start + count * size, file)
            elif count > 1:
                raise damaged(path, "a TIFF", f"it has one of its {count} images")
            if self._packed is None or count == 1:
                file.filehandle.seek(file.pages.next_page_offset or 0)
                if any(file.filehandle.read(file.tiff.offsetsize)):
                    raise damaged(path, "a TIFF", f"it breaks off after {len(self)} images")

    def __len__(self) -> int:
        return len(self._starts)

    def name(self, index: int) -> str:
        return f"page {index} of {self._path}" if len(self) > 1 else str(self._path)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        import tifffile

        if self._packed is not None:
            return self._read_rows(self._starts[index], self._packed, rows)
        with decoding(self.name(index), "a TIFF"), tifffile.TiffFile(self._path) as file:
            file.filehandle.seek(self._starts[index])
            page = tifffile.TiffPage(file, index)
            self._require_bytes(max(np.add(page.dataoffsets, page.databytecounts)), file)
            if self._is_plain(page):
                dtype = np.dtype(file.byteorder + np.dtype(page.dtype).char)
                return self._read_rows(page.dataoffsets[0], dtype, rows)
            if page.samplesperpixel > 4 or page.imagedepth > 1:
                raise ScanError(f"{self.name(index)} has shape {page.shape}; save one image a page")
            image = page.asarray(maxworkers=1)
            if page.axes.startswith("S"):
                image = np.moveaxis(image, 0, -1)
            image = image.reshape(*self.shape, -1)[rows]
            if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
                shades = page.colormap.T[image[..., 0]]
                if not np.ptp(shades, axis=-1).any():  # a coloured table is only for display
                    image = (shades >> 8 * (page.colormap.max() > 255)).astype(image.dtype)
        return _grey(image, self.name(index))

    def _page_starts(self, file: Any) -> list[int]:
        starts = []
        for index, page in enumerate(file.pages):
            if index and page.is_reduced:  # a thumbnail
                continue
            if (page.imagelength, page.imagewidth) != self.shape:
                raise ScanError(
                    f"page {index} of {self._path} has shape {page.shape} but the first has "
                    f"{self.shape}; all images of a scan must have one size"
                )
            starts.append(page.offset)
        return starts

    def _stated_count(self, file: Any) -> int:
        if file.is_imagej:
            return int((file.imagej_metadata or {}).get("images", 1))
        if file.is_shaped and '"truncated": true' in file.pages.first.description:
            return math.prod(file.series[0].shape) // file.pages.first.size
        return 1

    def _is_plain(self, page: Any) -> bool:
        """Whether the pixels lie in the file as they would in memory."""
        grey = page.samplesperpixel == page.imagedepth == 1 and page.photometric in (0, 1)
        return grey and page.is_final and page.dtype.kind in "uif"

    def _require_bytes(self, end: int, file: Any) -> None:
        if end > file.filehandle.size:
            cause = f"it has {file.filehandle.size:,} bytes and needs {end:,}"
            raise damaged(self._path, "a TIFF", cause)

    def _read_rows(self, start: int, dtype: np.dtype, rows: slice) -> np.ndarray:
        with decoding(self._path, "a TIFF"):
            return read_rows(self._path, start, dtype, self.shape, rows)


def _grey(image: np.ndarray, source: object) -> np.ndarray:
    if image.dtype.kind not in "uifb":
        raise ScanError(f"{source} holds {image.dtype}; expected grey values")
    if image.ndim == 2:
        return image
    if image.shape[2] > 2:  # a second or fourth channel is alpha
        some = image[:: 1 + len(image) // 256]
        red = some[..., 0].astype(np.float32)
        tint = max(np.abs(red - some[..., channel]).max() for channel in (1, 2))
        if tint > 0.02 * red.max():  # more than lossy compression leaves
            raise ScanError(
                f"{source} is in colour: its red, green and blue differ; save the grey values"
            )
    return image[..., 0]
