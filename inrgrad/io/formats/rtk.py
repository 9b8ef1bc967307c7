"""RTK's geometry XML, with the MetaImage beside it that holds the projections.

RTK turns about its y axis, so its (x, y, z) is our (x, z, -y), and the gantry angle is ours.
"""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from ...checks import Array
from ...geometry import CircularBeam, ConeBeam, ParallelBeam, VectorBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..containers.metaimage import METAIMAGE_SUFFIXES, MetaImage, open_metaimage
from ..containers.stored import Stack
from ..errors import ScanError, decoding, listed, suggestion
from ..files import entries, in_order, series
from ..frames import Frames
from ..images import open_images
from ..limits import check_views
from ..text import opening_text, parse_number, read_text

_ANGLES = "InPlaneAngle", "OutOfPlaneAngle", "GantryAngle"
_SOURCE = "SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance"
_SHIFT = "ProjectionOffsetX", "ProjectionOffsetY"
_SDD, _RADIUS = "SourceToDetectorDistance", "RadiusCylindricalDetector"
_KEYS = *_ANGLES, *_SOURCE, *_SHIFT, _SDD, _RADIUS
_JAWS = tuple(f"Collimation{side}" for side in ("UInf", "USup", "VInf", "VSup"))
_OLDER = {"Angle": "GantryAngle"}
_TO_OURS = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # for rows


def is_rtk_geometry(path: Path) -> bool:
    return "<RTKThreeDCircularGeometry" in opening_text(path)


def read_rtk(path: Path, notes: Notes, data: Path | None = None) -> Acquisition:
    values, matrices = _parameters(path, notes)
    _require_agreement(values, matrices, path)
    frames, image = _projections(path, len(values[_SDD]), data)
    notes.read.append("RTK's y axis is z here, and its z is -y")
    origin, steps = image.origin[:2], image.steps[:2, :2]
    floats = image.stored.dtype.kind == "f"  # RTK takes integers for intensities
    exposures = (Exposure(frames, "line_integrals" if floats else None),)
    varied = {key for key in _KEYS if key != "GantryAngle" and np.ptp(values[key])}
    posed = values[_SDD].all() and not values[_RADIUS].any()  # only a flat cone has free poses
    steady = varied <= (set() if posed else set(_SHIFT))
    upright = not (
        values[_ANGLES[0]].any() or values[_ANGLES[1]].any() or steps[[0, 1], [1, 0]].any()
    )
    if steady and upright and values[_SOURCE[2]][0] >= 0:
        if varied:
            offsets = _stacked(values, _SHIFT)
            shifts = ((offsets - offsets.mean(0)) / np.diag(steps))[:, ::-1]
            exposures = (replace(exposures[0], shifts=shifts),)
            most = np.abs(shifts).max()
            notes.repairs.append(f"moved each view to the mean offset, by up to {most:.3g} pixels")
        flip_cols, flip_rows = (np.diag(steps) < 0).tolist()
        beam = _circle(values, frames.shape, origin, np.diag(steps), path)
        return Acquisition("RTK", beam, exposures, flip_rows, flip_cols)
    if not posed:
        raise ScanError(
            f"{path} has a parallel beam or a curved detector that leans, or whose distances or "
            "source change; only a flat cone beam may"
        )
    middle = origin + (np.array(frames.shape[::-1]) - 1) / 2 @ steps
    source, back = _stacked(values, _SOURCE), _turns(values).inv()
    detector = np.column_stack([_stacked(values, _SHIFT) + middle, source[:, 2] - values[_SDD]])
    parts = source, detector, *np.pad(steps, [(0, 0), (0, 1)])
    vectors = np.hstack([back.apply(part) @ _TO_OURS for part in parts])
    return Acquisition("RTK", VectorBeam(vectors, frames.shape), exposures)


def _parameters(path: Path, notes: Notes) -> tuple[dict[str, Array], dict[int, Array]]:
    """Each parameter for every view, and the matrices of the views that have one."""
    text = read_text(path).strip()
    if "<!ENTITY" in text:
        raise ScanError(f"{path} defines entities, which can expand without bound; remove them")
    with decoding(path, "an XML file"):
        root = ElementTree.fromstring(text)
    if root.tag != "RTKThreeDCircularGeometry":
        raise ScanError(f"{path} is not RTK's geometry: its root is <{root.tag}>")
    # A value holds until it is given again.
    state, views, matrices = dict.fromkeys(_KEYS, 0.0), list[dict[str, float]](), {}
    for outer in root:
        for element in outer if outer.tag == "Projection" else [outer]:
            key = _OLDER.get(element.tag, element.tag)
            numbers = [parse_number(word) for word in (element.text or "").split()]
            if key not in (*_KEYS, *_JAWS, "Matrix"):
                raise ScanError(f"{path}: unknown element {key}{suggestion(key, _KEYS)}")
            if None in numbers or len(numbers) != (12 if key == "Matrix" else 1):
                raise ScanError(f"{path}: {key} of view {len(views)} is {element.text!r:.80}")
            if key == "Matrix":
                matrices[len(views)] = np.array(numbers).reshape(3, 4)
            elif key in _KEYS:
                state[key] = numbers[0] or 0.0
            elif (numbers[0] or 0.0) < 1e30:  # RTK writes the largest float for an open jaw
                notes.unused(path, "collimator jaws", "crop their shadow with --rows and --cols")
        if outer.tag == "Projection":
            views.append(dict(state))
    check_views(path, len(views))
    return {key: np.array([view[key] for view in views]) for key in _KEYS}, matrices


def _stacked(values: dict[str, Array], keys: tuple[str, ...]) -> Array:
    return np.stack([values[key] for key in keys], 1)


def _turns(values: dict[str, Array]) -> Rotation:
    """From the fixed frame to the detector's."""
    return Rotation.from_euler("ZXY", -_stacked(values, _ANGLES), degrees=True)


def _require_agreement(values: dict[str, Array], matrices: dict[int, Array], path: Path) -> None:
    """RTK writes each view's matrix beside its parameters, and refuses a file where they differ."""
    turns, sources, shifts = _turns(values), _stacked(values, _SOURCE), _stacked(values, _SHIFT)
    for view, stated in matrices.items():
        turn, source, shift, sdd = (
            turns[view].as_matrix(),
            sources[view],
            shifts[view],
            values[_SDD][view],
        )
        if sdd:
            camera = np.column_stack([-sdd * np.eye(3, 2), [*(source[:2] - shift), 1]])
            matrix = camera @ np.column_stack([turn, -source])
        else:
            matrix = np.column_stack([turn * [[1], [1], [0]], [*-shift, 1]])
        if not np.allclose(stated, matrix, rtol=1e-3, atol=1e-3 * max(abs(sdd), 1)):
            raise ScanError(
                f"{path}: the Matrix of view {view} does not follow from its parameters; write "
                "the file again, or give the matrices in a scan.toml"
            )


def _circle(
    values: dict[str, Array], shape: tuple[int, int], origin: Array, steps: Array, path: Path
) -> CircularBeam:
    """`origin` and `steps` are (x, y). The images are flipped where a step is negative."""
    angles = np.unwrap(values["GantryAngle"], period=360)
    (aside, up, sod), sdd, radius = (
        _stacked(values, _SOURCE)[0],
        values[_SDD][0],
        values[_RADIUS][0],
    )
    first = origin + np.minimum(steps, 0) * (np.array(shape[::-1]) - 1)
    nearest = np.array([aside, up]) * bool(sdd) - _stacked(values, _SHIFT).mean(0)
    center, spacing = ((nearest - first) / np.abs(steps))[::-1], np.abs(steps)[::-1]
    if not sdd:
        return ParallelBeam(angles, shape, spacing, center)
    if radius and (aside or not np.isclose(radius, sdd)):
        raise ScanError(f"{path} has a detector that is not curved about the source, as it must be")
    place = center, 0.0 - aside
    return ConeBeam(angles, shape, spacing, sod, sdd, *place, curved=bool(radius), z_offset=up)


def _projections(path: Path, views: int, data: Path | None) -> tuple[Frames, MetaImage]:
    """The one stack, or series of files, that has an image for each view."""
    files = in_order(e for e in entries(path.parent) if e.suffix.lower() in METAIMAGE_SUFFIXES)
    groups = [group for group in series(files) if len(group) == views > 1]
    groups += [[file] for file in files if not any(file in group for group in groups)]
    if data:
        groups = [group for group in groups if any(data.samefile(file) for file in group)]
    images = [open_metaimage(group[0]) for group in groups]
    pairs = zip(groups, images, strict=True)
    found = [(g, image) for g, image in pairs if len(g) * len(Stack(image.stored)) == views]
    if len(found) > 1:
        names = listed([group[0].name for group, _ in found])
        raise ScanError(f"{path} fits several sets of projections ({names}); pass the one to read")
    if not found:
        there = listed([image.stored for image in images]) or "there is none"
        raise ScanError(f"{path} has {views} views, but no .mha or .mhd beside it has: {there}")
    group, image = found[0]
    return open_images(group, lambda at: Stack(open_metaimage(group[at]).stored)), image
