"""FITS and EDF: uncompressed images behind a header of text."""

import re
from pathlib import Path

import numpy as np

from .errors import ScanError, damaged, decoding
from .frames import ALL, Frames, read_rows
from .limits import check_claim

FITS_START = b"SIMPLE  ="
_FITS_BLOCK, _MOST_HEADER = 2880, 1 << 16  # bytes
_FITS_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_EDF_SIZES = {
    "byte": 1,
    "char": 1,
    "short": 2,
    "integer": 4,
    "long": 4,
    "8": 1,
    "16": 2,
    "32": 4,
    "64": 8,
}
_EDF_FLOATS = {
    "float": "f4",
    "floatieee32": "f4",
    "real": "f4",
    "double": "f8",
    "doubleieee64": "f8",
}


class _Plain(Frames):
    """Images that begin at these `starts`. A stored value times `scale` plus `zero` is the true."""

    def __init__(
        self,
        path: Path,
        kind: str,
        shape: tuple[int, int],
        dtype: str,
        starts: list[int] | range,
        scale: float = 1.0,
        zero: float = 0.0,
    ) -> None:
        check_claim(path, len(starts), shape)
        self._path, self._kind, self.shape, self._dtype = path, kind, shape, np.dtype(dtype)
        self._starts, self._scale, self._zero = starts, scale, zero
        end, size = starts[-1] + shape[0] * shape[1] * self._dtype.itemsize, path.stat().st_size
        if end > size:
            raise damaged(path, kind, f"it has {size:,} bytes and needs {end:,}")

    def __len__(self) -> int:
        return len(self._starts)

    def name(self, index: int) -> str:
        return f"image {index} of " * (len(self) > 1) + str(self._path)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        size = self._dtype.itemsize
        with decoding(self._path, self._kind):
            image = read_rows(self._path, self._starts[index], self._dtype, self.shape, rows)
            image = image.astype(self._dtype.newbyteorder("="))
        if (self._scale, self._zero) == (1, 0):
            return image
        if (self._scale, self._zero, self._dtype.kind) == (1, 2 ** (8 * size - 1), "i"):
            return image.view(f"u{size}") ^ np.array(int(self._zero), f"u{size}")  # unsigned
        return (image * self._scale + self._zero).astype(np.float32)


def open_fits(path: Path) -> Frames:
    """The primary image or stack; if there is none, that of the first extension."""
    kind, start = "a FITS image", 0
    with decoding(path, kind):
        text = _opening(path)
        while True:
            cards = [text[at : at + 80] for at in range(start, len(text), 80)]
            count = [card.rstrip() for card in cards].index("END")
            keys = {c[:8].strip(): c[9:].split("/")[0].strip(" '") for c in cards[:count]}
            start += -(-80 * (count + 1) // _FITS_BLOCK) * _FITS_BLOCK
            if int(keys["NAXIS"]):
                break
        if keys.get("XTENSION", "IMAGE") != "IMAGE":
            raise ScanError(f"{path} holds a table or a compressed image; unpack it, as by funpack")
        cols, rows, *more = (int(keys[f"NAXIS{n + 1}"]) for n in range(int(keys["NAXIS"])))
        dtype = _FITS_TYPES[int(keys["BITPIX"])]
        scale, zero = (
            float(keys.get(k, v).replace("D", "E")) for k, v in (("BSCALE", "1"), ("BZERO", "0"))
        )
        size = rows * cols * np.dtype(dtype).itemsize
        starts = range(start, start + int(np.prod(more)) * size, size)
        return _Plain(path, kind, (rows, cols), dtype, starts, scale, zero)


def is_edf(start: bytes) -> bool:
    return start.lstrip().startswith(b"{")


def open_edf(path: Path) -> Frames:
    """ESRF's format, with a header before each image."""
    kind, starts, at, layouts = "an EDF image", list[int](), 0, set()
    with decoding(path, kind):
        while (text := _opening(path, at)).strip("\0 \r\n"):
            end = text.index("\n", text.index("}")) + 1
            pairs = re.findall(r"(\w+)\s*=\s*([^;\n]*?)\s*;", text[:end])
            keys = {key.lower(): value.lower() for key, value in pairs}
            if keys.get("compression", "none") not in ("none", "nocompression", "no"):
                raise ScanError(f"{path} is compressed; save it uncompressed, or as a TIFF")
            shape = int(keys.get("dim_2", 1)), int(keys["dim_1"])
            dtype = (">" if keys.get("byteorder") == "highbytefirst" else "<") + _edf_type(keys)
            check_claim(path, len(starts) + 1, shape)
            layouts.add((shape, dtype))
            starts.append(at + end)
            at += end + max(
                int(keys.get("size", 0)), shape[0] * shape[1] * np.dtype(dtype).itemsize
            )
        if len(layouts) > 1:
            raise ScanError(f"the images in {path} differ in size or type; save them alike")
        return _Plain(path, kind, *layouts.pop(), starts)


def _edf_type(keys: dict[str, str]) -> str:
    name = keys["datatype"].removesuffix("value")
    if name in _EDF_FLOATS:
        return _EDF_FLOATS[name]
    sign, _, width = name.partition("signed")
    return f"{'u' if sign else 'i'}{_EDF_SIZES[width]}"


def _opening(path: Path, start: int = 0) -> str:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(_MOST_HEADER).decode("latin-1")
