"""NeXus files, such as NXtomo. Groups are found by their class, since their names vary."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import Array
from ..acquisition import Exposure, Notes
from ..angles import require_one_per_view
from ..containers.hdf5_file import dataset_at, scalar, text, unit, walk
from ..containers.stored import Stack
from ..errors import ScanError, listed
from ..frames import Picked
from ..limits import check_views
from ..text import millimetres

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # image_key
_FEWEST_PIXELS = 16
_ANGLE = re.compile(r"(?i)theta|angle|omega|(^|_)rot")


@dataclass(frozen=True, eq=False)
class Entry:
    """One scan in a file that is open. A group that it lacks is empty."""

    exposure: Exposure
    keys: Array  # of every frame
    angles: Any  # a dataset, if there is one
    detector: Any
    sample: Any
    source: Any

    def of_views(self, dataset: Any, path: Path) -> Array:
        """A dataset's values, without those of the frames that are not projections."""
        values = vector(dataset, path)
        return values[self.keys == _PROJECTION] if len(values) == len(self.keys) else values


def find_entry(file: Any, path: Path, notes: Notes, data: str | None = None) -> Entry | None:
    """With the name of a dataset, only if that is a detector's `data` and has image keys."""
    nodes = dict(walk(file))
    groups = {name: node for name, node in nodes.items() if hasattr(node, "keys")}
    found = [name for name, group in groups.items() if _is_detector(name, group)]
    if data is not None:
        named = file.get(data.strip(" /"))
        keyed = (name for name in found if "image_key" in groups[name])
        found = [name for name in keyed if named is not None and groups[name].get("data") == named][
            :1
        ]
    if not found:
        return None

    def pixels(name: str) -> int:
        """Of a frame; -1 if its file is missing."""
        shape = getattr(groups[name].get("data"), "shape", None)
        return -1 if shape is None else math.prod(shape[1:])

    def rank(name: str) -> tuple[bool, bool, bool, bool]:
        """A counter shares the camera's image keys, and logs a few numbers a frame."""
        definition = text(groups.get(_entry_of(name), file).get("definition"))
        counter, absent = 0 <= pixels(name) < _FEWEST_PIXELS, pixels(name) < 0
        return definition != "NXtomo", "image_key" not in groups[name], counter, absent

    name = min(found, key=lambda name: (rank(name), -pixels(name)))
    entry, detector = _entry_of(name), groups[name]
    stored = dataset_at(file, f"/{name}/data", path)
    others = [n for n in found if groups[n].get("data") not in (None, detector["data"])]
    apart = [n for n in others if n.split("/")[0] != name.split("/")[0] or rank(n) == rank(name)]
    if apart:
        notes.warnings.append(
            f"{path} holds several scans: read /{name}, not {listed([f'/{n}' for n in apart])}; "
            f'a scan.toml can name another, as in "{path.name}:/{apart[0]}/data"'
        )
    stack = Stack(stored, ("view", "col") if len(stored.shape) == 2 else None)
    inside = {n: node for n, node in nodes.items() if n.startswith(f"{entry}/") or not entry}
    keys = _keys(detector, inside, stack, path)
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    if not views.size:
        raise ScanError(f"{path} has no projections: no image_key is 0")
    white, black = (Picked(stack, picked) if picked.size else None for picked in (flats, darks))
    exposure = Exposure(
        Picked(stack, views),
        "intensity" if white or black else None,
        white,
        black,
        beam=_beam(inside, keys, path, notes),
    )
    empty: dict[str, Any] = {}
    sample, source = (
        next((g for n, g in inside.items() if n in groups and _is_a(kind, n, g)), empty)
        for kind in ("sample", "source")
    )
    angles = _angles(sample, inside, {len(keys), len(views)}, notes)
    return Entry(exposure, keys, angles, detector, sample, source)


def flips(entry: Entry, path: Path, notes: Notes) -> tuple[bool, bool]:
    """Of the rows and the columns: as flags, or as half turns of the detector about x and y."""
    flipped = [bool(scalar(entry.detector.get(f"{axis}_flipped"))) for axis in "yx"]
    for step in entry.detector.get("transformations", {}).values():
        value = scalar(step)
        if not value or text(step.attrs.get("transformation_type")) != "rotation":
            continue
        degrees = np.rad2deg(value) if unit(step).lower().startswith("rad") else value
        axis = np.abs(np.ravel(step.attrs.get("vector", 0))).tolist()
        if np.isclose(abs(degrees), 180) and sorted(axis) == [0, 0, 1]:
            flipped = [flipped[0] ^ (not axis[1]), flipped[1] ^ (not axis[0])]
        else:
            notes.unused(path, f"a turn of the detector by {degrees:g}° in {step.name}")
    return flipped[0], flipped[1]


def note_what_is_unused(entry: Entry, pixel: float, path: Path, notes: Notes) -> None:
    """`pixel` is the size of one at the sample, in mm."""
    for axis in "xyz":
        moves = entry.sample.get(f"{axis}_translation")
        if scalar(moves) is not None and (reach := np.ptp(entry.of_views(moves, path))):
            mm = (
                reach * millimetres(unit(moves), f"{moves.name} in {path}") if unit(moves) else None
            )
            if mm is None or mm > pixel / 2:
                change = (
                    f"a sample that moves by {reach:g} {unit(moves) or 'units'} in {moves.name}"
                )
                notes.unused(path, change, "describe a helix or the poses in a scan.toml")
    seconds = entry.detector.get("count_time")
    if scalar(seconds) and seconds.size == len(entry.keys):
        used = vector(seconds, path)[np.isin(entry.keys, (_PROJECTION, _FLAT))]
        if np.ptp(used) > 0.02 * used.max():
            change = f"a count_time from {used.min():g} to {used.max():g} over its views and flats"
            notes.unused(path, change, "an air patch in a scan.toml evens them out")
    for key in ("flatfield", "pixel_mask"):
        if key in entry.detector and not scalar(entry.detector.get(f"{key}_applied")):
            notes.unused(path, f"a {key} in {entry.detector.name}")


def vector(dataset: Any, path: Path) -> Array:
    check_views(f"{dataset.name} in {path}", dataset.size)
    return np.asarray(dataset[()], float).ravel()


def _is_a(kind: str, name: str, group: Any, usual_name: str = "") -> bool:
    stated = text(group.attrs.get("NX_class"))
    return stated == f"NX{kind}" if stated else name.rpartition("/")[2] == (usual_name or kind)


def _is_detector(name: str, group: Any) -> bool:
    if "image_key" in group:
        return text(group.attrs.get("NX_class")) in ("NXdetector", "") and (
            name.rpartition("/")[2] != "data"
        )
    stated = text(group.attrs.get("NX_class")) == "NXdetector"
    return stated and getattr(group.get("data"), "ndim", 0) == 3


def _entry_of(detector: str) -> str:
    """Above the instrument."""
    parts = detector.split("/")
    return "/".join(parts[: -2 if len(parts) > 2 else -1])


def _keys(detector: Any, inside: dict[str, Any], stack: Stack, path: Path) -> Array:
    # The control key tells apart the alignment images, which image_key counts as projections.
    keys = detector.get("image_key_control", detector.get("image_key"))
    if keys is None:
        named = (node for name, node in inside.items() if name.endswith("/image_key"))
        keys = next((node for node in named if getattr(node, "size", 0) == len(stack)), None)
    if keys is None:
        return np.full(len(stack), _PROJECTION, float)
    require_one_per_view(keys.size, "image keys", path, stack)
    return vector(keys, path)


def _beam(inside: dict[str, Any], keys: Array, path: Path, notes: Notes) -> Array | None:
    """Each view's reading of the monitor, over the flats', or with none over the first view's."""
    for name, group in inside.items():
        if not hasattr(group, "keys") or not _is_a("monitor", name, group, "control"):
            continue
        data = group.get("data")
        if not getattr(data, "size", 0) > 1 or data.dtype.kind not in "uif":
            continue
        values = vector(data, path)
        used = values[np.isin(keys, (_PROJECTION, _FLAT))] if len(values) == len(keys) else None
        if used is not None and (used > 0).all() and np.isfinite(used).all():
            flats, views = values[keys == _FLAT], values[keys == _PROJECTION]
            return views / (flats.mean() if flats.size else views[0]) if np.ptp(used) else None
        if np.ptp(np.nan_to_num(values)):
            what = f"a beam monitor, {data.name}, without a reading above 0 for every frame"
            notes.unused(path, what, "an air patch in a scan.toml follows the beam")
    return None


def _angles(sample: Any, inside: dict[str, Any], counts: set[int], notes: Notes) -> Any:
    """The sample's rotation_angle; or else what is called an angle and turns the furthest."""
    if (stated := sample.get("rotation_angle")) is not None:
        return stated
    reaches = {
        name: np.ptp(node[()])
        for name, node in inside.items()
        if _ANGLE.search(name.rpartition("/")[2])
        and getattr(node, "size", 0) in counts
        and scalar(node) is not None
    }
    name = max(reaches, key=lambda name: reaches[name], default=None)
    if name is None or not reaches[name] > 0:
        return None
    if not name.endswith("/rotation_angle"):
        notes.assumed.append(f"the angles are /{name}, going by its name")
    return inside[name]
