"""DICOM images, one or several to a file. pydicom reads them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ScanError, decoding, listed
from ..frames import ALL, Frames
from ..inputs import protect
from ..limits import check_claim


def is_dicom(path: Path) -> bool:
    """By content, since many such files have no ending."""
    with open(path, "rb") as file:
        marked = file.read(132)[128:] == b"DICM"
    return (marked or path.suffix.lower() == ".dcm") and path.name.upper() != "DICOMDIR"


class DicomFile(Frames):
    """Its values have been through the modality's table, or its slope and intercept."""

    def __init__(self, path: Path) -> None:
        import pydicom

        self.path = path
        protect(path)
        with _decoding(path):
            syntax = pydicom.filereader.read_file_meta_info(path).TransferSyntaxUID
            if syntax == pydicom.uid.DeflatedExplicitVRLittleEndian:  # it unpacks with no bound
                raise ScanError(f"{path} is deflated as a whole; save it without compression")
            self.header = header = pydicom.dcmread(path, stop_before_pixels=True)
            if "Rows" not in header or header.get("SamplesPerPixel", 1) != 1:
                raise ScanError(f"{path} holds no grey image; if it is not a view, move it away")
            self.shape = int(header.Rows), int(header.Columns)
            self._count = int(header.get("NumberOfFrames") or 1)
            check_claim(path, self._count, self.shape)
            needed = self._count * self.shape[0] * self.shape[1] * header.BitsAllocated // 8
            if not syntax.is_compressed and needed > (size := path.stat().st_size):
                raise EOFError(f"it has {size:,} bytes and needs over {needed:,}")
            if not pydicom.pixels.get_decoder(syntax).is_available:
                raise ScanError(f"{path} is compressed as {syntax.name}; pip install python-gdcm")

    def __len__(self) -> int:
        return self._count

    def name(self, index: int) -> str:
        return f"frame {index} of " * (self._count > 1) + str(self.path)

    def read(self, index: int, rows: slice = ALL) -> np.ndarray:
        from pydicom.pixels import apply_modality_lut, pixel_array

        with decoding(self.name(index), "a DICOM image"):
            image = pixel_array(self.path, index=index)[rows]
            if self.header.get("ModalityLUTSequence"):
                return apply_modality_lut(image, self.header)
        slope, level = self.value(index, "RescaleSlope"), self.value(index, "RescaleIntercept")
        if (slope or 1, level or 0) == (1, 0):
            return image
        return image * np.float32(slope or 1) + np.float32(level or 0)

    def value(self, index: int, *keys: str) -> Any:
        """The first of these attributes that is set, for this frame or for all."""
        with decoding(self.path, "a DICOM image"):
            own = self.header.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
            groups = [*own, *self.header.get("SharedFunctionalGroupsSequence", [])]
            places = [item for group in groups for e in group if e.VR == "SQ" for item in e.value]
            found = (place.get(key) for key in keys for place in (*places, self.header))
            return next((value for value in found if value is not None and value != ""), None)


def open_series(paths: Sequence[Path]) -> list[DicomFile]:
    """In the order in which they were taken, or if they do not say, in that of `paths`."""
    files = [DicomFile(path) for path in paths]
    firsts = {file.value(0, "SeriesInstanceUID"): file.path.name for file in reversed(files)}
    if 1 < len(firsts) < len(files):  # some writers give every file a series of its own
        raise ScanError(
            f"{paths[0].parent} holds several DICOM series, as in {listed(sorted(firsts.values()))}"
            "; keep each in a folder of its own, or name one by a pattern in a scan.toml"
        )
    numbers = {file.value(0, "InstanceNumber"): file for file in files}
    if len(numbers) == len(files) and None not in numbers:
        return [numbers[number] for number in sorted(numbers)]
    return files


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    with decoding(path, "a DICOM image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the spelling of attributes that are not used
        yield
