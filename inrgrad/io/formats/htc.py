"""MATLAB files of the Helsinki Tomography Challenge 2022, full and limited."""

from pathlib import Path

import numpy as np

from ...geometry import FanBeam
from ..acquisition import Acquisition, Exposure, Notes
from ..angles import require_degrees, require_one_per_view
from ..errors import ScanError, decoding, listed
from ..frames import ArrayFrames
from ..limits import check_memory
from ..text import millimetres

_DESCRIBE = 'write a scan.toml that gives the geometry, and projections = "file.mat:variable"'
# pixelSize is the pitch before the sinogram was binned.
_LENGTHS = ("pixelSizePost", "distanceSourceOrigin", "distanceSourceDetector")


def read_htc(path: Path, notes: Notes) -> Acquisition:
    import scipy.io

    check_memory(path, path.stat().st_size, "a MATLAB file is read whole")
    with decoding(path, "a MATLAB file"), open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ScanError(f"{path} is in MATLAB's format 7.3; {_DESCRIBE}")
        variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        structs = [name for name, found in variables.items() if found == ((1, 1), "struct")]
        content = scipy.io.loadmat(file, simplify_cells=True, variable_names=structs)
    records = [name for name in structs if {"sinogram", "parameters"} <= {*content[name]}]
    if not records:
        raise ScanError(
            f"{path} holds {listed(list(variables)) or 'nothing'}, but no struct with a sinogram "
            f"and parameters, as CtDataFull and CtDataLimited are; {_DESCRIBE}"
        )
    if len(records) > 1:
        notes.warnings.append(f"{path} holds {listed(records)}; read {records[0]}")
    record = content[records[0]]
    given = record["parameters"]
    if absent := [key for key in ("angles", *_LENGTHS) if key not in given]:
        raise ScanError(f"{path} lacks {listed(absent)} in {records[0]}.parameters")
    frames = ArrayFrames(np.atleast_2d(record["sinogram"]), path)
    if frames.shape[0] > 1:
        raise ScanError(f"{path} holds a 3D sinogram; only the challenge's 2D layout is read")
    angles = np.atleast_1d(np.asarray(given["angles"], float))
    require_one_per_view(len(angles), "angles", path, frames)
    require_degrees(angles, path, "convert them")
    unit = millimetres(str(given.get("distanceUnit", "mm")), path)
    geometry = FanBeam(angles, frames.shape[1], *(unit * given[key] for key in _LENGTHS))
    return Acquisition("HTC 2022", geometry, (Exposure(frames, "line_integrals"),))
