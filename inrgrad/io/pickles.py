"""Pickles of arrays and plain values, read without running anything that they name.

Even NumPy's own constructors are kept out: they would allocate any size that a file claims, and
can build an array of pointers from its bytes. Stand-ins collect their arguments instead.
"""

import math
import mmap
import pickle
import pickletools
import re
from pathlib import Path
from typing import Any

import numpy as np

from .errors import ScanError, decoding
from .limits import check_memory

_MOST_OBJECTS = 10_000_000


def read_pickle(path: Path) -> Any:
    check_memory(path, 2 * path.stat().st_size, "a pickle is read whole")
    with decoding(path, "a pickle of arrays and plain values"), open(path, "rb") as file:
        # The unpickler allocates for a length or an index before it finds that the file lies.
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
            for code, argument, _ in pickletools.genops(mapped):  # type: ignore[arg-type]
                most = len(mapped) if code.name == "FRAME" else _MOST_OBJECTS
                if code.name in ("PUT", "LONG_BINPUT", "FRAME") and int(argument or 0) > most:
                    raise ValueError(f"{code.name} claims {argument}")
        return _resolved(_Unpickler(file, path).load(), {})


class _Type:
    def __init__(self, code: str, *_: object) -> None:
        self.code, self.order = code, "="

    def __setstate__(self, state: tuple) -> None:
        self.order = state[1]

    def dtype(self) -> np.dtype:
        if not re.fullmatch(r"[<>=|][biufSU]\d{1,4}", self.order + self.code):
            raise ValueError(f"it has an array of type {self.code}")
        return np.dtype(self.order + self.code)


class _Array:
    value: Any = None

    def __setstate__(self, state: tuple) -> None:
        shape, kind, fortran, data = state[-4:]
        self.fill(data, kind, shape, "F" if fortran else "C")

    def fill(
        self, data: Any, kind: _Type, shape: tuple, order: Any = "C", axes: Any = None
    ) -> "_Array":
        flat = np.frombuffer(data.encode("latin1") if isinstance(data, str) else data, kind.dtype())
        if flat.size != math.prod(shape):
            raise ValueError(f"an array claims shape {shape} but has {flat.size} values")
        self.value = (
            flat.reshape(shape).transpose(axes) if axes else flat.reshape(shape, order=order)
        )
        return self


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: Any, path: Path) -> None:
        super().__init__(file, encoding="latin1")
        self._path = path

    def find_class(self, module: str, name: str) -> Any:
        # New functions each time, since a pickle can set attributes on whatever it is given.
        stand_ins = {
            ("numpy", "ndarray"): lambda *_: None,
            ("numpy", "dtype"): lambda *arguments: _Type(*arguments),
            ("numpy", "_reconstruct"): lambda *_: _Array(),
            ("numpy", "_frombuffer"): lambda *arguments: _Array().fill(*arguments),
            ("numpy", "scalar"): lambda kind, data: _Array().fill(data, kind, ()).value.item(),
            ("_codecs", "encode"): lambda text, _: text.encode("latin1"),
            ("collections", "OrderedDict"): lambda: {},
        }
        if found := stand_ins.get((module.split(".")[0], name)):
            return found
        raise ScanError(
            f"{self._path} asks for {module}.{name}; a pickle can run code, so only NumPy arrays "
            "and plain values are admitted"
        )


def _resolved(value: Any, seen: dict[int, Any]) -> Any:
    """`value` with arrays for their stand-ins. A part that is shared is visited once."""
    if isinstance(value, _Array):
        return value.value
    if isinstance(value, dict | list | tuple) and id(value) not in seen:
        if isinstance(value, dict):
            seen[id(value)] = {key: _resolved(item, seen) for key, item in value.items()}
        else:
            seen[id(value)] = [_resolved(item, seen) for item in value]
    return seen.get(id(value), value)
