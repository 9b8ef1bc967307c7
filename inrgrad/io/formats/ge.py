"""GE (Waygate) phoenix .pca files."""

from pathlib import Path

import numpy as np

from ...checks import Array
from ...geometry import ConeBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..errors import ScanError
from ..files import consecutive, named, numbered
from ..frames import require_stated_shape
from ..images import open_images
from ..ini import Ini
from ..limits import check_claim
from ..tables import read_table

_UNUSED = (
    ("Geometry", "DetectorRot"),
    ("Geometry", "Tilt"),
    ("Image", "Rotation"),
    ("CT", "NoRotation"),
    ("Multiscan", "Active"),
)


def read_ge(path: Path, notes: Notes) -> Acquisition:
    ini = Ini(path)
    count = ini.count("CT", "NumberImages")  # [CalibValue] has another
    rows, cols = shape = ini.count("Image", "DimY"), ini.count("Image", "DimX")
    check_claim(path, count, shape)
    if ini.number("Trajectory", "Active", 0.0):
        cause = "only a circle is read; give the poses as vectors in a scan.toml"
        raise ini.refusal("Trajectory", "Active", cause)
    sod, sdd = ini.positive("Geometry", "FOD"), ini.positive("Geometry", "FDD")
    # The voxel size allows for binning, which the detector's own pitch does not.
    spacing = [ini.positive("Geometry", f"VoxelSize{axis}") * sdd / sod for axis in "YX"]
    row = rows - 1 - ini.number("Geometry", "cy", (rows - 1) / 2)
    center = row, ini.number("Geometry", "cx", (cols - 1) / 2)
    for section, key in _UNUSED:  # their conventions are not published
        if value := ini.number(section, key, 0.0):
            notes.unused(path, f"{key} = {value:g} in [{section}]", "give the poses in a scan.toml")
    if hardening := ini.number("BHC_Values", "BHC_Param", 0.0):
        notes.assumed.append(f"BHC_Param, {hardening:g}, is not applied")

    images = numbered(path.parent, [path.stem], count, path)
    frames = open_images(consecutive(images, min(1, *images), count, path))
    require_stated_shape(frames, shape, path)
    white = ini.number("Image", "FreeRay", 0.0)
    return Acquisition(
        "GE phoenix",
        ConeBeam(_angles(ini, count, notes), shape, spacing, sod, sdd, center),
        (Exposure(frames, "intensity", white=white if white > 0 else None),),
        flip_rows=True,
        center_known=False,  # CalibValue may be the axis's offset, but nothing published says so
        detector_known=True,
        direction_known=False,
    )


def _angles(ini: Ini, count: int, notes: Notes) -> Array:
    file = named(ini.path.parent, f"{ini.path.stem}.pcp")
    if file is None:
        notes.assumed.append("even steps over RotationSector: there is no .pcp file")
        return np.arange(count) * ini.number("CT", "RotationSector") / count
    table = read_table(file, header="RotPos")
    names = "".join(table.header[-1:]).split()
    angles = table.angles(names.index("RotPos") if "RotPos" in names else None)
    if len(angles) not in (count, count + 1):
        raise ScanError(
            f"{file} has {len(angles)} angles but {ini.path} describes {count} projections; "
            "restore the file, or move it away to use RotationSector"
        )
    notes.read.append(f"the angles are from {file.name}")
    return angles[:count]
