"""ITK's MetaImage: a .mha, or a .mhd beside its numbers."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...checks import Array
from ..errors import ScanError, decoding
from ..inputs import protect
from .packed import compressed, data_file, plain
from .stored import Stored

METAIMAGE_SUFFIXES = (".mha", ".mhd")

_MOST_HEADER_BYTES = 1 << 20
_SIGNED = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"}
_TYPES |= {f"MET_{name}": f"i{size}" for name, size in _SIGNED.items()}
_TYPES |= {f"MET_U{name}": f"u{size}" for name, size in _SIGNED.items()}


@dataclass(frozen=True, eq=False)
class MetaImage:
    """Vectors are (x, y, ...) in mm, and x runs along the array's last axis."""

    stored: Stored
    origin: Array  # the centre of the first pixel
    steps: Array  # row k leads to the next pixel along x, y, ...


def open_metaimage(path: Path) -> MetaImage:
    protect(path)
    with decoding(path, "a MetaImage"):
        fields, end = _header(path)

        def first(*keys: str, default: str | None = None) -> str:
            value = next((fields[k.lower()] for k in keys if k.lower() in fields), default)
            if value is None:
                raise ValueError(f"it has no {keys[0]}")
            return value

        def numbers(*keys: str, default: Array) -> Array:
            words = first(*keys, default="").replace(",", ".").split()
            return np.array(words, float).reshape(default.shape) if words else default

        def true(*keys: str, default: str = "false") -> bool:
            return first(*keys, default=default).lower().startswith(("t", "1"))

        shape = tuple(int(size) for size in reversed(first("DimSize").split()))
        kind, name = first("ElementType").upper(), first("ElementDataFile")
        several = name.upper().split()[:1] == ["LIST"] or "%" in name
        single = int(first("ElementNumberOfChannels", default="1")) == 1
        if several or not (single and kind in _TYPES and true("BinaryData", default="true")):
            raise ScanError(
                f"{path} does not keep one binary number a pixel in one file; save it so, as .mha"
            )
        big = true("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
        dtype, start = np.dtype("<>"[big] + _TYPES[kind]), int(first("HeaderSize", default="0"))
        data, local = (path, end) if name.upper() == "LOCAL" else (data_file(path, name), 0)
        if true("CompressedData"):
            stored = compressed(data, max(start, 0) or local, shape, dtype)
        else:
            stored = plain(data, None if start < 0 else start or local, shape, dtype)
        if len(shape) > 8:
            raise ValueError(f"it claims {len(shape)} axes")
        spacing = numbers("ElementSpacing", "ElementSize", default=np.ones(len(shape)))
        origin = numbers("Offset", "Position", "Origin", default=np.zeros(len(shape)))
        turn = numbers("TransformMatrix", "Rotation", "Orientation", default=np.eye(len(shape)))
    sizes = tuple(np.abs(spacing)[::-1].tolist())
    stated = sizes if {"elementspacing", "elementsize"} & {*fields} else None
    stored = replace(stored, source=str(path), spacing=stated)
    return MetaImage(stored, origin, turn * spacing[:, None])


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The fields, and where they end."""
    fields: dict[str, str] = {}
    with open(path, "rb") as file:
        while "elementdatafile" not in fields and file.tell() < _MOST_HEADER_BYTES:
            if not (line := file.readline(_MOST_HEADER_BYTES)):
                break
            key, _, value = line.decode("utf-8-sig", "surrogateescape").partition("=")
            fields[key.strip().lower()] = value.strip()
        return fields, file.tell()
