"""MATLAB's files. Shapes are as MATLAB shows them, and a struct's field is `name.field`."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import decoding
from ..limits import check_memory
from .hdf5_file import hdf5_arrays
from .stored import Stored, at_hand, read_whole

_TYPES = {"double": "f8", "single": "f4"}
_TYPES |= {name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")}


def matlab_arrays(path: Path) -> dict[str, Stored]:
    import scipy.io

    with decoding(path, "a MATLAB file"), open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            stored = hdf5_arrays(path).items()
            return {n.replace("/", "."): _reversed(a) for n, a in stored if not n.startswith("#")}
        variables = scipy.io.whosmat(file)
    found = {}
    for name, shape, kind in variables:
        if kind in _TYPES:
            read = partial(_read, path, name)
            found[name] = read_whole(f"{name} in {path}", shape, np.dtype(_TYPES[kind]), read)
        elif kind == "struct" and math.prod(shape) == 1:
            check_memory(path, path.stat().st_size, "a struct is read whole")
            found |= _fields(name, _read(path, name), path)
    return found


def _read(path: Path, name: str) -> np.ndarray:
    import scipy.io

    with decoding(path, "a MATLAB file"), open(path, "rb") as file:
        array = scipy.io.loadmat(file, variable_names=[name])[name]
        if array.dtype.kind == "c":
            raise ValueError(f"{name} holds complex numbers")
    return array


def _fields(name: str, value: Any, path: Path) -> dict[str, Stored]:
    if not isinstance(value, np.ndarray):
        return {}
    if not value.dtype.names or value.size != 1:
        return {name: at_hand(f"{name} in {path}", value)}
    inner = (_fields(f"{name}.{key}", value[key].item(), path) for key in value.dtype.names)
    return {key: array for arrays in inner for key, array in arrays.items()}


def _reversed(stored: Stored) -> Stored:
    """Version 7.3 is HDF5, which lists the fastest axis last where MATLAB has it first."""
    return replace(
        stored,
        shape=stored.shape[::-1],
        chunks=stored.chunks and stored.chunks[::-1],
        fetch=lambda index: stored.fetch(index[::-1]).T,
    )
