"""A volume as OME-Zarr 0.4, with a pyramid of means that is made as the slices go by."""

import importlib.util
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
    while True:
        array = group.create_array(
            name := str(len(datasets)),
            shape=tuple(shape.tolist()),
            chunks=tuple(np.minimum(shape, _CHUNK[-grid.ndim :]).tolist()),
            dtype=held.dtype,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors={"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1},
        )
        steps = {"scale": spacing, "translation": origin}
        moves = [{"type": kind, kind: values.tolist()} for kind, values in steps.items()]
        datasets.append({"path": name, "coordinateTransformations": moves})
        slices = _stored(slices, array)
        if shape.max() <= _SMALLEST:
            break
        slices, factors = _halved(slices, held.dtype), np.minimum(shape, 2)
        origin, spacing, shape = (
            origin + spacing * (factors - 1) / 2,
            spacing * factors,
            -(-shape // 2),
        )
    for _ in slices:
        pass
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"[-grid.ndim :]]
    scales = {"version": "0.4", "name": held.words, "type": "mean", "axes": axes}
    values = {"unit": held.unit, "slope": held.slope, "intercept": held.intercept}
    group.attrs.update({"multiscales": [scales | {"datasets": datasets}], "inrgrad": values})


def _stored(slices: Planes, array: Any) -> Planes:
    """`slices`, unchanged."""
    depth, total = (array.chunks[0], array.shape[0]) if array.ndim == 3 else (1, 1)
    block = np.empty((depth, *array.shape[-2:]), array.dtype)
    for z, plane in enumerate(slices):
        block[z % depth] = plane
        if array.ndim == 2:
            array[:] = plane
        elif (z + 1) % depth == 0 or z + 1 == total:
            array[z - z % depth : z + 1] = block[: z % depth + 1]
        yield plane


def _halved(slices: Planes, dtype: str) -> Planes:
    """Of an odd number, the last stands alone."""
    for first in slices:
        mean = np.add(first, next(slices, first), dtype="f4")
        mean = np.pad(mean, [(0, size % 2) for size in mean.shape], "edge")
        mean = mean[::2] + mean[1::2]
        mean = (mean[:, ::2] + mean[:, 1::2]) / 8
        yield (mean if np.dtype(dtype).kind == "f" else np.rint(mean)).astype(dtype)
