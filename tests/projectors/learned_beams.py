"""A beam of each kind, as a function of the arguments that can be learned."""

from functools import cache, partial

import numpy as np
import torch

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
from inrgrad.phantoms.shapes import Blob, Phantom
from tests.scans import as_matrices, as_vectors

_ANGLES = [0.0, 37.0, 128.0, 250.0]
_SHAPE = (13, 17)
_LINE = {"angles_deg": _ANGLES, "det_spacing": 0.9, "det_center": 15.3}
_PANEL = {"angles_deg": _ANGLES, "det_spacing": (1.1, 0.9), "det_center": (6.3, 7.6)}
_SOURCE = {"sod": 40.0, "sdd": 55.0, "axis_offset": 0.7}
_CONE = {**_PANEL, "det_spacing": (1.5, 1.3), **_SOURCE}
_cone = partial(ConeBeam, det_shape=_SHAPE)


def _vectors(**motion):
    return as_vectors(_cone(**_CONE), **motion)


BEAMS = {
    "parallel": (partial(ParallelBeam, det_shape=31), _LINE),
    "fan": (partial(FanBeam, det_shape=31), _LINE | _SOURCE),
    "curved fan": (partial(FanBeam, det_shape=31, curved=True), _LINE | _SOURCE),
    "parallel 3D": (partial(ParallelBeam, det_shape=_SHAPE), _PANEL),
    "cone": (_cone, _CONE | {"z_offset": 0.4, "tilt_deg": 0.0, "roll_deg": 0.0}),
    "helical": (_cone, _CONE | {"pitch": 5.0}),
    "curved cone": (partial(_cone, curved=True), _CONE | {"pitch": -3.0}),
    "tilted and rolled": (_cone, _CONE | {"tilt_deg": 35.0, "roll_deg": -8.0}),
    "laminography": (_cone, _CONE | {"tilt_deg": 72.0, "roll_deg": 100.0}),
    "vectors": (partial(VectorBeam, det_shape=_SHAPE), {"vectors": _vectors(roll=175, nod=6)}),
    "matrices": (
        partial(VectorBeam.from_matrices, det_shape=_SHAPE, det_spacing=(1.5, 1.3)),
        {"matrices": as_matrices(VectorBeam(_vectors(roll=4, lean=9), _SHAPE))},
    ),
}


def arguments(kind):
    """New float64 leaves."""
    values = BEAMS[kind][1].items()
    return {name: torch.tensor(np.array(value), requires_grad=True) for name, value in values}


def beam(kind, **given):
    return BEAMS[kind][0](**BEAMS[kind][1] | given)


@cache
def subject(ndim):
    """A grid and a smooth object on it."""
    grid = Grid((9, 12, 11) if ndim == 3 else (24, 21), (1.2, 0.9, 1.0)[-ndim:], 0.3)
    blobs = [Blob((1.5, -1, 0.8)[:ndim], 2.2), Blob((-2, 2, -1.5)[:ndim], 1.5, 0.7)]
    return grid, Phantom(blobs).volume(grid)


def central_differences(loss, values, step=1e-8):
    """Of `loss(values)`, by each element of a float64 tensor."""
    values = values.detach()
    moves = step * torch.eye(values.numel(), dtype=values.dtype).view(-1, *values.shape)
    slopes = [(loss(values + move) - loss(values - move)) / (2 * step) for move in moves]
    return torch.stack(slopes).view(values.shape)
