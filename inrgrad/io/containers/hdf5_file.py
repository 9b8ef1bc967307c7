"""The groups and datasets of any HDF5 file."""

import glob
import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ScanError, decoding
from ..inputs import protect
from .stored import Stored

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")

_MOST_NODES = 50_000


@contextmanager
def opened(path: Path, again: bool = False) -> Iterator[Any]:
    import h5py

    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # registers the filters that beamlines compress with

    with decoding(path, "an HDF5 file"), h5py.File(path, "r") as file:
        if not again:
            _protect_linked(file)
        yield file


def _protect_linked(file: Any) -> None:
    """The file, and those that hold its external links and its virtual or external datasets."""
    protect(file.filename)
    with suppress(ScanError):  # a reader that needs every entry says that there are too many
        for _, node in walk(file):
            protect(node.file.filename)
            for name in [part[0] for part in getattr(node, "external", None) or ()]:
                protect(*_places(node, name))
            for name in _virtual_files(node):
                protect(*_places(node, name))


def _virtual_files(node: Any) -> set[str]:
    parts = node.virtual_sources() if getattr(node, "is_virtual", False) else ()
    return {part.file_name for part in parts} - {"."}


def _places(node: Any, name: str) -> list[Path]:
    """The files that HDF5 may take `name` for. "%b" in it stands for a number."""
    folder = Path(node.file.filename).parent
    places = folder / name, folder / Path(name).name, Path(name)
    patterns = (glob.escape(str(place)).replace("%b", "[0-9]*") for place in places)
    return [Path(found) for pattern in patterns for found in glob.glob(pattern)]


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
        with opened(path, again=True) as file:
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
    for name in _virtual_files(dataset):
        if "%" not in name and not any(place.is_file() for place in _places(dataset, name)):
            raise ScanError(f"{source} links to {name}, which is missing; copy the whole scan")
