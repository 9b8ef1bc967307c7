"""The groups and datasets of any HDF5 file."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ScanError, decoding
from .stored import Stored

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")

_MOST_NODES = 50_000


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # registers the filters that beamlines compress with

    with decoding(path, "an HDF5 file"), h5py.File(path, "r") as file:
        yield file


def walk(group: Any) -> Iterator[tuple[str, Any]]:
    """The path from `group` and the node of all below it, the nearest first. Links are followed."""
    waiting, count = deque([("", group, [group.id])]), 0
    while waiting:
        prefix, parent, above = waiting.popleft()
        for name in parent:
            if (count := count + 1) > _MOST_NODES:
                raise ScanError(f"{group.file.filename} has over {_MOST_NODES:,} entries")
            with suppress(KeyError, OSError, RuntimeError):  # a link that leads nowhere
                node = parent[name]
                if hasattr(node, "keys") and node.id not in above:
                    waiting.append((f"{prefix}{name}/", node, [*above, node.id]))
                yield f"{prefix}{name}", node


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """A dataset with several names is one `Stored` under each."""
    with opened(path) as file:
        first: dict[Any, Stored] = {}
        return {
            name: first.setdefault(node.id, _stored(node, name, path))
            for name, node in walk(file)
            if getattr(node, "shape", None)
        }


def dataset_at(file: Any, name: str, path: Path) -> Stored:
    dataset = file.get(name)
    if getattr(dataset, "shape", None) is None:
        target = getattr(file.get(name, getlink=True), "filename", None)
        cause = f"links to {target}, which is missing" if target else "is missing"
        raise ScanError(f"{name} in {path} {cause}; copy the whole scan")
    return _stored(dataset, name, path)


def text(value: Any) -> str:
    """Of a dataset or an attribute."""
    if getattr(value, "size", 1) != 1 or hasattr(value, "keys"):
        return ""
    value = np.ravel(value[()] if hasattr(value, "attrs") else value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")


def scalar(dataset: Any) -> float | None:
    """The first value, if it is a finite number."""
    if not getattr(dataset, "size", 0) or dataset.dtype.kind not in "uifb":
        return None
    value = dataset[(0,) * dataset.ndim]
    value = float(value if dataset.dtype.kind == "b" else str(value))  # 0.65, not 0.6499999762
    return value if math.isfinite(value) else None


def unit(dataset: Any) -> str:
    return text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def _stored(dataset: Any, name: str, path: Path) -> Stored:
    source, checked = f"{name} in {path}", False

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        nonlocal checked
        with opened(path) as file:
            if not checked:
                _require_readable(file[name], source)
                checked = True
            return file[name][index]

    names = text(dataset.attrs.get("axes")).lower().replace(",", ":").split(":")
    axes = tuple({"y": "row", "x": "col"}.get(name, "view") for name in names)
    named = dataset.ndim == len(axes) == len({*axes}) == 3
    return Stored(
        source, dataset.shape, dataset.dtype, fetch, dataset.chunks, axes if named else None
    )


def _require_readable(dataset: Any, source: str) -> None:
    import h5py

    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ScanError(
                f"{source} is compressed with filter {code}, which h5py lacks; "
                "pip install hdf5plugin"
            )
    # HDF5 would give zeros for the parts of a virtual dataset that it cannot find.
    folder = Path(dataset.file.filename).parent
    for name in (
        {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else ()
    ):
        places = folder / name, folder / Path(name).name, Path(name)
        if name != "." and "%" not in name and not any(place.is_file() for place in places):
            raise ScanError(f"{source} links to {name}, which is missing; copy the whole scan")
