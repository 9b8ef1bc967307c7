"""A volume as a file for each slice, named by a pattern such as `s_%04d.tif`."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ... import __version__
from ...geometry import Grid
from .volumes import Planes, Quantity, writer_for

DICOM = ".dcm"
_NUMBER = re.compile(r"(.*)%(0\d)?d(.*)", re.DOTALL)
_DICOM_SIDE = 65535


@dataclass(frozen=True)
class Series:
    folder: Path
    prefix: str
    digits: int
    suffix: str

    @classmethod
    def of(cls, path: Path) -> "Series | None":
        """`None` if the name has no place for a number."""
        found = _NUMBER.fullmatch(path.name)
        if not found and path.suffix.lower() == DICOM:
            name = f"{path.stem}_%04d{path.suffix}"
            raise ValueError(f"DICOM takes a file for each slice, so name {path} like {name}")
        return cls(path.parent, found[1], int(found[2] or 0), found[3]) if found else None

    @property
    def is_dicom(self) -> bool:
        return self.suffix.lower().endswith(DICOM)

    @property
    def name(self) -> str:
        """Of the whole, for the files beside it. No pattern for the slices matches those."""
        return f"about-{self.prefix.rstrip('_-. ') or 'slices'}{self.suffix}"

    def slice(self, index: int) -> Path:
        return self.folder / f"{self.prefix}{index:0{self.digits}}{self.suffix}"

    def existing(self) -> list[Path]:
        """Of any length, but with this many digits."""
        pattern = re.compile(f"{re.escape(self.prefix)}([0-9]+){re.escape(self.suffix)}")
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        found = (match for name in sorted(names) if (match := pattern.fullmatch(name)))
        return [path for m in found if (path := self.slice(int(m[1]))).name == m[0]]

    def check(self, grid: Grid | None = None) -> None:
        if not self.is_dicom:
            writer_for(self.slice(0))
        elif grid and max(grid.shape[-2:]) > _DICOM_SIDE:
            raise ValueError(f"a DICOM image has at most {_DICOM_SIDE:,} pixels a side")

    def write(self, folder: Path, grid: Grid, slices: Planes, held: Quantity) -> None:
        """Into `folder`, under the slices' own names."""
        dicom = _dicom_writer(grid, held) if self.is_dicom else None
        for index, plane in enumerate(slices):
            with open(folder / self.slice(index).name, "w+b") as file:
                if dicom:
                    dicom(file, index, plane)
                else:
                    writer_for(self.slice(0))(file, _slice_of(grid, index), iter([plane]), held)


def _slice_of(grid: Grid, index: int) -> Grid:
    if grid.ndim == 2:
        return grid
    center = float(grid.positions()[0][index]), *grid.center[1:]
    return replace(grid, shape=(1, *grid.shape[1:]), center=center, fov=None)


def _dicom_writer(grid: Grid, held: Quantity) -> Callable[[BinaryIO, int, np.ndarray], None]:
    """CT images of one new study. DICOM's x and y point to the left and the back."""
    from pydicom import Dataset, uid
    from pydicom.valuerep import format_number_as_ds

    def decimals(*values: float) -> list[str]:
        return [format_number_as_ds(float(value) + 0.0) for value in values]

    image, now, sign = Dataset(), datetime.now(), 1 if held.of_patient else -1
    *depth, y, x = grid.positions()
    unknown = (
        "PatientName PatientID PatientBirthDate PatientSex ReferringPhysicianName StudyID "
        "AccessionNumber Manufacturer PositionReferenceIndicator PatientPosition KVP "
        "AcquisitionNumber"
    )
    for name in unknown.split():  # which must be there, and may be empty
        setattr(image, name, None)
    image.SOPClassUID, image.Modality, image.SeriesNumber = uid.CTImageStorage, "CT", 1
    image.ImageType, image.SeriesDescription = ["DERIVED", "SECONDARY", "AXIAL"], held.words
    image.StudyDate, image.StudyTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    image.SoftwareVersions = f"inrgrad {__version__}"
    for name in "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID":
        setattr(image, name, uid.generate_uid())
    image.PixelSpacing = decimals(*grid.spacing[-2:])
    image.SliceThickness = decimals(grid.spacing[0])
    image.ImageOrientationPatient = decimals(sign, 0, 0, 0, sign, 0)
    image.RescaleSlope, image.RescaleIntercept = decimals(held.slope, held.intercept)
    image.RescaleType = "HU" if held.unit == "HU" else "US"

    def write(file: BinaryIO, index: int, plane: np.ndarray) -> None:
        z = depth[0][index] if depth else 0.0
        image.ImagePositionPatient = decimals(sign * x[0], sign * y[0], z)
        image.InstanceNumber = index + 1
        image.set_pixel_data(plane, "MONOCHROME2", 16)  # which gives it an identifier of its own
        image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        image.save_as(file, enforce_file_format=True)

    return write
