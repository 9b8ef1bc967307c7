"""A volume as OME-Zarr 0.4, with a pyramid of means that is made as the slices go by."""

import importlib.util
import math
from collections import deque
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry import Grid
from .volumes import Planes, Quantity

_CHUNK = 16, 256, 256  # a level holds so many slices in memory
_SMALLEST = 128  # voxels along the longest side, under which no level follows


def is_zarr(path: Path) -> bool:
    return path.name.lower().endswith(".zarr")


def require_zarr(path: Path) -> None:
    if importlib.util.find_spec("zarr") is None:
        raise ImportError(f"writing {path} needs zarr 3, and so Python 3.11 or later")


def write_zarr(folder: Path, grid: Grid, slices: Planes, held: Quantity) -> None:
    import zarr

    group: Any = zarr.open_group(folder, mode="w", zarr_format=2)
    shape, spacing = np.array(grid.shape), np.array(grid.spacing)
    origin, datasets = np.array([axis[0] for axis in grid.positions()]), list[dict[str, Any]]()
    arrays, times = list[Any](), held.times or ()
    first = [1] * bool(times)
    while True:
        arrays.append(
            group.create_array(
                name := str(len(datasets)),
                shape=(*[len(times)] * bool(times), *shape.tolist()),
                chunks=(*first, *np.minimum(shape, _CHUNK[-grid.ndim :]).tolist()),
                dtype=held.dtype,
                chunk_key_encoding={"name": "v2", "separator": "/"},
                compressors={"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1},
            )
        )
        steps = {
            "scale": [*[held.interval] * bool(times), *spacing],
            "translation": [*times[:1], *origin],
        }
        moves = [{"type": kind, kind: list(map(float, values))} for kind, values in steps.items()]
        datasets.append({"path": name, "coordinateTransformations": moves})
        if shape.max() <= _SMALLEST:
            break
        factors = np.minimum(shape, 2)
        origin, spacing, shape = (
            origin + spacing * (factors - 1) / 2,
            spacing * factors,
            -(-shape // 2),
        )
    for at in np.ndindex(*[len(times)] * bool(times)):
        own = _stored(islice(slices, math.prod(grid.shape[:-2])), arrays[0], at)
        for array in arrays[1:]:
            own = _stored(_halved(own, held.dtype), array, at)
        deque(own, 0)
    deque(slices, 0)  # which checks that nothing follows
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"[-grid.ndim :]]
    axes = [{"name": "t", "type": "time"}] * bool(times) + axes
    scales = {"version": "0.4", "name": held.words, "type": "mean", "axes": axes}
    values = {"unit": held.unit, "slope": held.slope, "intercept": held.intercept}
    group.attrs.update({"multiscales": [scales | {"datasets": datasets}], "inrgrad": values})


def _stored(slices: Planes, array: Any, at: tuple[int, ...]) -> Planes:
    """`slices`, unchanged. They go to the array's index `at`."""
    flat = array.ndim - len(at) == 2
    depth, total = (1, 1) if flat else (array.chunks[-3], array.shape[-3])
    block = np.empty((depth, *array.shape[-2:]), array.dtype)
    for z, plane in enumerate(slices):
        block[z % depth] = plane
        if flat:
            array[(*at, slice(None))] = plane
        elif (z + 1) % depth == 0 or z + 1 == total:
            array[(*at, slice(z - z % depth, z + 1))] = block[: z % depth + 1]
        yield plane


def _halved(slices: Planes, dtype: str) -> Planes:
    """Of an odd number, the last stands alone."""
    for first in slices:
        mean = np.add(first, next(slices, first), dtype="f4")
        mean = np.pad(mean, [(0, size % 2) for size in mean.shape], "edge")
        mean = mean[::2] + mean[1::2]
        mean = (mean[:, ::2] + mean[:, 1::2]) / 8
        yield (mean if np.dtype(dtype).kind == "f" else np.rint(mean)).astype(dtype)
