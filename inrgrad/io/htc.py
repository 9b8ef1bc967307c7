"""MATLAB files of the Helsinki Tomography Challenge 2022."""

from pathlib import Path

import numpy as np

from ..geometry import FanBeam
from .acquisition import Acquisition, Exposure
from .frames import ArrayFrames


def read_htc(path: Path) -> Acquisition:
    import scipy.io

    content = scipy.io.loadmat(path, simplify_cells=True)
    record = content.get("CtDataFull") or content["CtDataLimited"]
    given = record["parameters"]
    frames = ArrayFrames(np.atleast_2d(record["sinogram"]), path)
    geometry = FanBeam(
        given["angles"],
        frames.shape[1],
        given["pixelSizePost"],
        given["distanceSourceOrigin"],
        given["distanceSourceDetector"],
    )
    return Acquisition("HTC 2022", geometry, (Exposure(frames, "line_integrals"),))
