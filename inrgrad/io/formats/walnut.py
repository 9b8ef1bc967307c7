"""The layout of the CWI walnut collection (doi:10.1038/s41597-019-0235-y)."""

import re
from pathlib import Path

import numpy as np

from ...geometry import VectorBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..errors import ScanError, blaming, listed
from ..files import consecutive, entries, in_order, matching, named, numbered
from ..frames import Frames, Transposed
from ..images import open_images
from ..tables import read_vectors

_CORRECTED, _ORIGINAL = "scan_geom_corrected.geom", "scan_geom_original.geom"


def walnut_orbits(path: Path) -> list[Path]:
    """The folders of the orbits under a walnut, its Projections or one orbit."""
    if named(path, _CORRECTED, _ORIGINAL):
        return [path]
    inside = entries(named(path, "Projections") or path)
    return in_order(e for e in inside if re.fullmatch(r"tubev\d+", e.name, re.I) and e.is_dir())


def read_walnut(path: Path, notes: Notes) -> Acquisition:
    tables = [path] if path.is_file() else [_table(orbit, notes) for orbit in walnut_orbits(path)]
    exposures, poses = [], []
    for table in tables:
        folder, vectors = table.parent, read_vectors(table)
        images = numbered(folder, ["scan_"], len(vectors), table)
        if len(images) > len(vectors):
            raise ScanError(f"{table} has {len(vectors)} rows but there are {len(images)} images")
        # The table runs backwards through the images.
        frames = _upright(consecutive(images, 0, len(vectors), table)[::-1])
        flat, dark = _references(folder, "io", "flat"), _references(folder, "di", "dark")
        exposures.append(Exposure(frames, "intensity", flat, dark))
        with blaming(table):
            poses.append(VectorBeam(vectors, frames.shape).vectors)
    notes.read.append(f"orbits: {listed([table.absolute().parent.name for table in tables])}")
    geometry = VectorBeam(np.vstack(poses), exposures[0].frames.shape)
    return Acquisition("CWI walnut", geometry, tuple(exposures))


def _table(orbit: Path, notes: Notes) -> Path:
    table = named(orbit, _CORRECTED, _ORIGINAL)
    if table is None:
        raise ScanError(f"{orbit / _CORRECTED} is missing; copy the whole scan")
    if table.name.lower() == _ORIGINAL:
        notes.warnings.append(f"{orbit} has no {_CORRECTED}, so the nominal poses are used")
    return table


def _references(folder: Path, prefix: str, kind: str) -> Frames:
    if not (files := matching(folder, f"{prefix}[0-9]*[0-9].tif*")):
        raise ScanError(f"{folder / prefix}000000.tif, the {kind} image, is missing")
    return _upright(files)


def _upright(files: list[Path]) -> Frames:
    """The detector stood on its side: an image is flipped up-down and then transposed."""
    return Transposed(open_images(files), mirrored=True)
