"""NRRD: a .nrrd, or a .nhdr beside its numbers. pynrrd reads the header."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ScanError, decoding
from ..text import millimetres
from .packed import compressed, data_file, plain
from .stored import Stored

_SIZES = {"char": 1, "short": 2, "long": 8, "float": 4, "double": 8}


def open_nrrd(path: Path) -> Stored:
    import nrrd

    with decoding(path, "a NRRD file"), open(path, "rb") as file:
        fields = nrrd.read_header(iter(lambda: file.readline(1 << 20), b""))
        header = {key.replace(" ", ""): value for key, value in fields.items()}
        shape, dtype = tuple(int(size) for size in header["sizes"][::-1]), _type(header)
        name, encoding, skip = header.get("datafile"), header["encoding"], header.get("byteskip", 0)
        data, start = (data_file(path, name), 0) if name else (path, file.tell())
        if header.get("lineskip") or encoding not in ("raw", "gz", "gzip", "bz2", "bzip2"):
            raise ScanError(f"{path} keeps its numbers as text or after text; save it raw or gzip")
        if encoding == "raw":
            stored = plain(data, None if skip < 0 else start + skip, shape, dtype)
        else:
            method: Any = "bzip2" if encoding.startswith("b") else "deflate"
            stored = compressed(data, start, shape, dtype, method, max(skip, 0))
        return replace(stored, source=str(path), spacing=_spacing(header, path))


def _type(header: dict[str, Any]) -> np.dtype:
    """Each type has several spellings, as in C."""
    name = header["type"]
    bits = re.search(r"int(\d+)", name)
    words = (size for word, size in _SIZES.items() if word in name)
    size = int(bits[1]) // 8 if bits else next(words, 4 if "int" in name else 0)
    kind = "f" if name in ("float", "double") else "u" if name.startswith("u") else "i"
    return np.dtype(f"{'<>'[header.get('endian') == 'big']}{kind}{size}")


def _spacing(header: dict[str, Any], path: Path) -> tuple[float, ...] | None:
    sizes = header.get("spacings")
    if (directions := header.get("spacedirections")) is not None:
        sizes = [np.nan if step is None else np.linalg.norm(step) for step in directions]
    if sizes is None or len(sizes) != len(header["sizes"]):
        return None
    unit = [*header.get("spaceunits", header.get("units", [])), ""][0]
    try:
        scale = millimetres(unit or "mm", path)
    except ScanError:  # such as pixels
        return None
    return tuple(scale * abs(float(size)) for size in reversed(sizes))
