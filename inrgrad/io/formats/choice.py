"""Choosing the reader by looking at the path."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...geometry import CircularBeam
from ..acquisition import Acquisition, Notes
from ..containers.choice import holds_arrays
from ..containers.dicom_file import is_dicom
from ..containers.hdf5_file import HDF5_SUFFIXES
from ..containers.metaimage import METAIMAGE_SUFFIXES
from ..errors import ScanError, blaming, listed, suggestion
from ..files import IMAGE_SUFFIXES, entries, in_order, named, refuse_slices, series
from ..inputs import protect
from ..text import opening_text
from .bruker import bruker_scan_name, is_bruker_log, read_bruker
from .described import read_described
from .dicom import dicom_files, read_dicom
from .ge import read_ge
from .hdf5 import read_hdf5
from .htc import read_htc
from .leap import is_leap_file, read_leap
from .naf import read_naf
from .nikon import best_calibrated, nikon_scan_name, read_nikon
from .r2_gaussian import is_r2_gaussian, read_r2_gaussian
from .rtk import is_rtk_geometry, read_rtk
from .tescan import is_tescan_file, is_tescan_summary, read_tescan
from .walnut import read_walnut, walnut_orbits
from .zeiss import read_zeiss


@dataclass(frozen=True)
class _Format:
    suffixes: tuple[str, ...]
    read: Callable[[Path, Notes], Acquisition]
    # For a suffix that other files have too.
    recognises: Callable[[Path], bool] = lambda path: True
    # Equal for files that describe the same scan.
    scan_name: Callable[[Path], str] = str
    # Which of those to read. They come with the shortest name first.
    pick: Callable[[list[Path], Notes], Path] = lambda paths, notes: paths[0]

    def among(self, files: list[Path]) -> list[Path]:
        return [f for f in files if f.suffix.lower() in self.suffixes and self.recognises(f)]


def _is_description(path: Path) -> bool:
    return "[geometry]" in opening_text(path).lower()


_BESIDE_IMAGES = (
    _Format(
        (".toml", ".txt"),
        read_described,
        lambda path: ".toml" in path.name.lower() and _is_description(path),
    ),
    _Format((".xtekct",), read_nikon, scan_name=nikon_scan_name, pick=best_calibrated),
    _Format((".pca",), read_ge),
    _Format((".log",), read_bruker, is_bruker_log, bruker_scan_name),
    _Format((".txt", ".cfg"), read_leap, is_leap_file),
    _Format((".txt",), read_tescan, is_tescan_file, lambda path: str(path.parent)),
    _Format((".json",), read_r2_gaussian, is_r2_gaussian),
    _Format((".xml",), read_rtk, is_rtk_geometry),
)
# In a folder, the first format that is present wins.
_FORMATS = (
    *_BESIDE_IMAGES,
    # The scanner leaves a short run for the drift beside each scan.
    _Format((".txrm",), read_zeiss, lambda path: not path.stem.lower().endswith("_drift")),
    _Format((".nxs", ".nx"), read_hdf5),  # their images may be in a .h5 beside them
    _Format(HDF5_SUFFIXES, read_hdf5),
    _Format((".mat",), read_htc),
    _Format((".pickle", ".pkl"), read_naf),
)
# A file that is named outright goes to its reader, which says what is wrong with it.
_BY_SUFFIX = {
    suffix: kind.read for kind in _FORMATS for suffix in kind.suffixes if suffix != ".txt"
}
_BY_SUFFIX |= {".geom": read_walnut, ".txm": read_zeiss, ".dcm": read_dicom}

_TEMPLATE = """
    [geometry]
    beam = "cone"        # or "parallel", "fan", "vector"
    sod = 200.0          # mm from the source to the rotation axis
    sdd = 400.0          # mm from the source to the detector
    det_spacing = 0.1    # mm
    angles_deg = { start = 0, stop = 360 }   # or a file, as "angles.txt"
    [data]"""
_RAW = ".raw", ".bin"
_REFERENCES = {"flats": r"(?i)flat|white|bright", "darks": r"(?i)dark"}


def open_acquisition(path: Path, notes: Notes) -> Acquisition:
    if not path.exists():
        close = suggestion(path.name, [entry.name for entry in entries(path.parent)])
        raise FileNotFoundError(f"there is no file or folder {path}{close}")
    if path.is_dir():
        source, read = _in_folder(path, notes)
        if source != path:
            notes.read.append(f"the scan is described by {source.name}")
    elif not path.is_file():
        raise ScanError(f"{path} is neither a folder nor an ordinary file")
    elif _holds_images(path):
        return _from_images(path, notes)
    else:
        source, read = path, _reader_of(path)
    protect(source)
    with blaming(source):
        found = read(source, notes)
    beam = found.geometry
    if isinstance(beam, CircularBeam) and beam.num_views > 2 and not np.ptp(beam.angles_deg):
        raise ScanError(
            f"all the views of {source} are at {beam.angles_deg[0]:g}°; give their angles as "
            "angles_deg in a scan.toml that names these projections"
        )
    return found


def _holds_images(path: Path) -> bool:
    """And nothing that describes them."""
    suffix = path.suffix.lower()
    return suffix in (*IMAGE_SUFFIXES, *_RAW, ".xrm") or (
        holds_arrays(path) and suffix not in _BY_SUFFIX
    )


def _reader_of(path: Path) -> Callable[[Path, Notes], Acquisition]:
    if read := _BY_SUFFIX.get(path.suffix.lower()):
        return read
    if is_dicom(path):
        return read_dicom
    if is_leap_file(path):
        return read_leap
    if is_tescan_file(path) or is_tescan_summary(path):
        return read_tescan
    if path.suffix.lower() == ".txt" and _is_description(path):
        return read_described
    raise ScanError(
        f"{path} is in no format that is read; pass the scan's folder, a LEAP parameter file, or "
        f"a file that ends in {', '.join(sorted(_BY_SUFFIX))}"
    )


def _in_folder(folder: Path, notes: Notes) -> tuple[Path, Callable[[Path, Notes], Acquisition]]:
    if description := named(folder, "scan.toml"):
        return description, read_described
    if walnut_orbits(folder):
        return folder, read_walnut
    files = [entry for entry in entries(folder) if entry.is_file()]
    for kind in _FORMATS:
        found = sorted(kind.among(files), key=lambda file: len(file.name))
        if len({kind.scan_name(file) for file in found}) > 1:
            names = listed([file.name for file in in_order(found)])
            raise ScanError(f"{folder} holds several scans ({names}); pass the file of one")
        if found:
            return kind.pick(found, notes), kind.read
    if dicom_files(folder):
        return folder, read_dicom
    inner = [entry for entry in entries(folder) if entry.is_dir()]
    if scans := [entry.name for entry in inner if _holds_scan(entry)]:
        raise ScanError(f"{folder} is no scan itself; pass one of its folders ({listed(scans)})")
    refuse_slices(folder)
    images = [e for place in (folder, *inner) for e in entries(place) if _holds_images(e)]
    if groups := series([image for image in images if image.is_file()]):
        raise _undescribed(folder, folder, groups)
    raise ScanError(f"{folder} holds no images and no file that describes a scan")


def _holds_scan(folder: Path) -> bool:
    files = [entry for entry in entries(folder) if entry.is_file()]
    described = any(kind.among(files) for kind in _FORMATS)
    return described or bool(walnut_orbits(folder)) or any(map(is_dicom, files[:3]))


def _from_images(path: Path, notes: Notes) -> Acquisition:
    """An array or an image, with the description that lies beside it."""
    folder = path.parent
    if description := named(folder, "scan.toml"):
        acquisition = open_acquisition(description, notes)
        if not any(path.samefile(file) for file in acquisition.files):
            raise ScanError(
                f"{path} is not among the projections that {description} names; "
                "describe it in a .toml file of its own, and pass that"
            )
        return acquisition
    if description := named(folder, f"{path.stem}.toml"):
        return open_acquisition(description, notes)
    files = [entry for entry in entries(folder) if entry.is_file()]
    for kind in _BESIDE_IMAGES:
        found = kind.among(files)
        found = [file for file in found if file.stem == path.stem] or found
        if len(found) == 1 and kind.read is read_leap:
            with blaming(found[0]):
                return read_leap(found[0], notes, path)
        if len(found) == 1 and kind.read is read_rtk and path.suffix.lower() in METAIMAGE_SUFFIXES:
            with blaming(found[0]):
                return read_rtk(found[0], notes, path)
        if found:
            raise ScanError(f"{path} holds no geometry; pass the file that does, {found[0]}")
    raise _undescribed(path, folder, [[path]])


def _undescribed(path: Path, folder: Path, groups: list[list[Path]]) -> ScanError:
    """`groups` are series of images, the largest first."""
    kinds: dict[str, str] = {}
    for first, *others in groups:
        key = next((k for k, words in _REFERENCES.items() if re.search(words, first.stem)), None)
        name = re.sub(r"[0-9]+", "*", first.stem) + first.suffix if others else first.name
        kinds.setdefault(key or "projections", first.with_name(name).relative_to(folder).as_posix())
    lines = [
        f'\n    {key} = "{kinds[key]}"' for key in ("projections", *_REFERENCES) if key in kinds
    ]
    if kinds.get("projections", "").lower().endswith(_RAW):
        lines.append('\n    raw = { shape = [1024, 768], dtype = "uint16" }   # rows and columns')
    return ScanError(
        f"nothing gives the geometry of {path}; write {folder / 'scan.toml'} like this, with "
        f"your scanner's values:{_TEMPLATE}{''.join(lines)}"
    )
