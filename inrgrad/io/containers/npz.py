"""NumPy's archives. Only the headers are read, until an array is asked for."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..errors import decoding
from .stored import Stored, read_whole


def npz_arrays(path: Path) -> dict[str, Stored]:
    found = {}
    with decoding(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                old = npy.read_magic(file) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, _, dtype = read_header(file)
            name = member.removesuffix(".npy")
            found[name] = read_whole(
                f"{name} in {path}", shape, dtype, partial(_read, path, member)
            )
    return found


def _read(path: Path, member: str) -> np.ndarray:
    with decoding(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        return npy.read_array(archive.open(member), allow_pickle=False)
