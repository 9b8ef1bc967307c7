"""Numbers that follow one another in a file, plainly or through a compressor."""

import bz2
import math
import zlib
from pathlib import Path
from typing import Literal

import numpy as np

from ..errors import ScanError, damaged, decoding
from ..inputs import protect
from .stored import Stored, at_hand, read_whole

_PIECE = 1 << 22


def data_file(header: Path, name: str) -> Path:
    """The file that a header names for its numbers."""
    path = header.parent / name.replace("\\", "/")
    if not path.is_file():
        raise ScanError(f"{header} keeps its numbers in {name}, which is missing; copy it too")
    protect(path)
    return path


def plain(path: Path, start: int | None, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """Mapped and not read. With no `start`, the numbers end with the file."""
    size, needed = path.stat().st_size, _bytes(path, shape, dtype)
    start = max(size - needed, 0) if start is None else start
    if not 0 <= start <= size - needed:
        raise damaged(path, "what its header says", f"it has {size:,} bytes of {start + needed:,}")
    return at_hand(path, np.memmap(path, dtype, "r", start, shape))


def compressed(
    path: Path,
    start: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    method: Literal["deflate", "bzip2"] = "deflate",
    skip: int = 0,
) -> Stored:
    """The numbers begin `skip` bytes into the stream. No more is unpacked than `shape` claims."""
    needed = skip + _bytes(path, shape, dtype)

    def read() -> np.ndarray:
        data = bytearray()
        with decoding(path, "what its header says"), open(path, "rb") as file:
            file.seek(start)
            stream, piece = _unpacker(method), b""
            # Up to the stream's end, where its checksum is. gzip may then begin another.
            while not (stream.eof and len(data) == needed):
                if stream.eof:
                    stream, piece = _unpacker(method), stream.unused_data
                if not (piece := piece or file.read(_PIECE)):
                    raise EOFError(f"it breaks off after {len(data):,} of {needed:,} bytes")
                data += stream.decompress(piece, needed + 1 - len(data))
                piece = b""
                if len(data) > needed:
                    raise ValueError(f"it unpacks to over the {needed:,} bytes that it claims")
        return np.frombuffer(data, dtype, offset=skip).reshape(shape)

    return read_whole(str(path), shape, dtype, read)


def _unpacker(method: str) -> "bz2.BZ2Decompressor | zlib._Decompress":
    # 32 admits the headers of both zlib and gzip.
    return bz2.BZ2Decompressor() if method == "bzip2" else zlib.decompressobj(32 + zlib.MAX_WBITS)


def _bytes(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> int:
    if not shape or min(shape) < 1:
        raise damaged(path, "what its header says", f"it claims the shape {shape}")
    return math.prod(shape) * dtype.itemsize
