"""DICOM projections of a C-arm (XA, enhanced XA) or a treatment gantry (RT Image).

The volume is in the patient's frame: x to the left, y to the back and z to the head, for a patient
who lies supine and head first. A C-arm's image is as seen from the detector, which is in front at
angle 0. A gantry's is as seen from the source, which is in front at angle 0.
"""

from pathlib import Path

import numpy as np

from ...checks import Array
from ...geometry import ConeBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..containers.dicom_file import DicomFile, is_dicom, open_series
from ..errors import ScanError, reconstructed
from ..files import entries, in_order
from ..frames import Joined

_OWN_VALUES = "give the geometry in a scan.toml that names these files as its projections"
_SOD = "DistanceSourceToPatient", "DistanceSourceToIsocenter", "RadiationMachineSAD"
_SDD = "DistanceSourceToDetector", "RTImageSID"
_PITCH = "ImagerPixelSpacing", "ImagePlanePixelSpacing"
_UNUSED = (
    "PositionerSecondaryAngle",
    "PositionerSecondaryAngleIncrement",
    "DetectorPrimaryAngle",
    "DetectorSecondaryAngle",
    "FieldOfViewRotation",
    "XRayImageReceptorAngle",
    "GantryPitchAngle",
    "TableVerticalIncrement",
    "TableLongitudinalIncrement",
    "TableLateralIncrement",
)


def dicom_files(folder: Path) -> list[Path]:
    return in_order(entry for entry in entries(folder) if entry.is_file() and is_dicom(entry))


def read_dicom(path: Path, notes: Notes) -> Acquisition:
    """`path` is a folder, a file of all the views, or one file of a series."""
    if path.is_dir() or len((files := open_series([path]))[0]) == 1:
        files = open_series(dicom_files(path if path.is_dir() else path.parent))
    if path.is_dir() and len(files) > 1 and all(len(file) > 1 for file in files):
        raise ScanError(f"{path} holds several runs, such as {files[0].path.name}; pass one")
    first, angles = files[0], dicom_angles(files)
    if angles is None and first.value(0, "ImagePositionPatient", "SliceLocation") is not None:
        raise reconstructed(path, "its images have places in a volume, and no angles")
    sod, sdd, pitch = _steady(files, _SOD, notes), _steady(files, _SDD, notes), dicom_spacing(files)
    if angles is None or not (sod and sdd and pitch):
        given = {"PositionerPrimaryAngle": angles is not None, _SOD[0]: sod, _SDD[0]: sdd}
        absent = [key for key, value in (given | {_PITCH[0]: pitch}).items() if not value]
        raise ScanError(f"{first.path} has no {', '.join(absent)}; {_OWN_VALUES}")
    if len(angles) < 2 or not np.ptp(angles):
        raise ScanError(f"all the views of {path} are at {angles[0]:g}°; {_OWN_VALUES}")
    for key in _UNUSED:
        if (most := np.abs(_numbers(files, (key,))).max(initial=0)) > 0.1:  # mm or degrees
            notes.unused(first.path, f"a {key} of up to {most:g}", "give the poses in a scan.toml")
    on_gantry = first.value(0, "PositionerPrimaryAngle", "PositionerPrimaryAngleIncrement") is None
    mirrored = first.value(0, "FieldOfViewHorizontalFlip") == "YES"
    row, col = _nearest_pixel(files, pitch, notes)
    flip_cols = on_gantry == mirrored
    center = first.shape[0] - 1 - row, first.shape[1] - 1 - col if flip_cols else col
    gaps = _numbers(files, ("FrameTimeVector",))  # in ms
    return Acquisition(
        "DICOM",
        ConeBeam(angles + 180 * (not on_gantry), first.shape, pitch, sod, sdd, center),
        (dicom_exposure(files, notes),),
        flip_rows=True,
        flip_cols=flip_cols,
        center_known=False,
        direction_known=False,
        of_patient=True,
        times=np.cumsum(gaps) / 1000 if len(gaps) == len(angles) and gaps.any() else None,
    )


def dicom_exposure(files: list[DicomFile], notes: Notes) -> Exposure:
    first = files[0]
    relation = first.value(0, "PixelIntensityRelationship")
    rising = first.value(0, "PixelIntensityRelationshipSign") != -1
    # The modality's table takes logarithms back to intensities.
    if (relation == "LIN" and rising) or (
        relation == "LOG" and first.value(0, "ModalityLUTSequence")
    ):
        return Exposure(Joined(files), "intensity")
    if relation is None:
        return Exposure(Joined(files))
    notes.warnings.append(
        f"the values in {first.path} are not proportional to the intensity "
        f"(PixelIntensityRelationship is {relation}{', falling' * (not rising)}), so the volume's "
        "are not true attenuations; export the images unprocessed"
    )
    return Exposure(Joined(files), "intensity" if rising else "line_integrals")


def dicom_angles(files: list[DicomFile]) -> Array | None:
    angles: list[float] = []
    for file in files:
        keys = "PositionerPrimaryAngle", "GantryAngle"
        stated = [file.value(frame, *keys) for frame in range(len(file))]
        steps = np.ravel(file.value(0, "PositionerPrimaryAngleIncrement") or []).astype(float)
        if None in stated and not steps.size:
            return None
        if steps.size not in (0, 1, len(file)):
            raise ScanError(
                f"{file.path} has {steps.size} values of PositionerPrimaryAngleIncrement for "
                f"{len(file)} frames; {_OWN_VALUES}"
            )
        # One value is the step. Several that move one way are places: offsets from the first angle,
        # unless they begin at it. Any others are the steps between frames.
        moves = np.sign(np.diff(np.unwrap(steps, period=360)))
        if steps.size < 2:
            steps = np.arange(len(file)) * steps.sum()
        elif len(file) > 3 and abs(moves.sum()) < 0.9 * len(moves):
            steps = np.cumsum(steps) - steps[0]
        elif np.isclose(steps[0], float(stated[0] or 0), atol=0.05):
            steps = steps - float(stated[0] or 0)
        angles += [float(angle or 0) + step for angle, step in zip(stated, steps, strict=True)]
    return np.unwrap(angles, period=360)


def dicom_spacing(files: list[DicomFile]) -> tuple[float, ...] | None:
    """At the detector. PixelSpacing may have been scaled to the patient, so it is not used."""
    return tuple(_numbers(files[:1], _PITCH)[:2].tolist()) or None


def _numbers(files: list[DicomFile], keys: tuple[str, ...]) -> Array:
    """The values of all the frames, in a row."""
    found = []
    for file in files:
        frames = len(file) if "PerFrameFunctionalGroupsSequence" in file.header else 1
        found += [file.value(frame, *keys) for frame in range(frames)]
    return np.concatenate([[], *(np.ravel(value) for value in found if value is not None)])


def _steady(files: list[DicomFile], keys: tuple[str, ...], notes: Notes) -> float | None:
    values = _numbers(files, keys)
    if not values.size:
        return None
    if np.ptp(values) > 0.002 * values.mean():
        change = f"a {keys[0]} that changes from {values.min():g} to {values.max():g}"
        notes.unused(files[0].path, change, "the median is, or give the poses in a scan.toml")
    return float(np.median(values))


def _nearest_pixel(files: list[DicomFile], pitch: tuple[float, ...], notes: Notes) -> Array:
    """The stored (row, col) nearest the source. The receptor's y runs against the rows."""
    middle = (np.array(files[0].shape) - 1) / 2
    corner = _numbers(files[:1], ("RTImagePosition",))
    center = corner[::-1] * (1, -1) / pitch if corner.size else middle
    moves = _numbers(files, ("XRayImageReceptorTranslation",)).reshape(-1, 3)[:, 1::-1] / pitch
    if not moves.size:
        return center
    if np.ptp(moves, axis=0).max() > 1:
        notes.unused(files[0].path, "an XRayImageReceptorTranslation that changes", "its mean is")
    return center + moves.mean(0) * (1, -1)
