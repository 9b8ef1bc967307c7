"""Scans whose sizes divide no block, warp, tile or segment of the CUDA kernels."""

from functools import cache

import numpy as np

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from tests.scans import as_vectors

ANGLES = [0, 37, 90, 135, 180, 200.5, 270, 301, 359.9]


def _cone(angles=ANGLES[1:4], det_shape=(37, 45), det_spacing=(0.9, 1.1), **options):
    return ConeBeam(angles, det_shape, det_spacing, 60, 110, **options)


def _moved(**motion):
    cone = _cone()
    return VectorBeam.from_astra(as_vectors(cone, **motion), cone.det_shape)


def _from_above():
    vectors = np.concatenate([as_vectors(_cone([5, 170]), lean=88, roll=r) for r in (0, 95)])
    vectors[::2] = vectors[::2].reshape(-1, 4, 3)[..., [1, 0, 2]].reshape(-1, 12)
    return VectorBeam.from_astra(vectors, (37, 45))


def _holes(*shape):
    return np.random.default_rng(0).random(shape) < 0.7


_IMAGE = Grid((37, 43), (0.7, 0.6), (0.4, -0.9))
_VOLUME = Grid((19, 13, 15), (0.8, 1.3, 1.1), (0.5, -0.3, 0.7))

_PROBLEMS = {
    "parallel": lambda: (ParallelBeam(ANGLES, 51, 0.55, 24.3), _IMAGE),
    "fan, truncated": lambda: (FanBeam(ANGLES, 37, 1.1, 50, 95, 17.2, 0.8), _IMAGE),
    "fan, source at the grid": lambda: (FanBeam(ANGLES, 139, 1.3, 15.5, 30), _IMAGE),
    "fan, small voxels": lambda: (FanBeam(ANGLES, 7, 9.0, 50, 95), _IMAGE),
    "fan, curved": lambda: (FanBeam(ANGLES, 37, 1.1, 50, 95, 17.2, 0.8, curved=True), _IMAGE),
    "fan, curved and wide": lambda: (FanBeam(ANGLES, 301, 0.3, 15.5, 30, curved=True), _IMAGE),
    "fan, holes": lambda: (
        FanBeam(np.arange(35) * 10.3, 41, 0.9, 50, 95),
        Grid((11, 13), 1.7, fov=_holes(11, 13)),
    ),
    "parallel 3D": lambda: (ParallelBeam(ANGLES[:3], (35, 33), (0.5, 0.6)), _VOLUME),
    "cone, helical": lambda: (_cone(ANGLES, pitch=25, axis_offset=0.8), _VOLUME),
    "cone, curved": lambda: (_cone(curved=True), _VOLUME),
    "cone, small voxels": lambda: (_cone(det_shape=(5, 7), det_spacing=(6.0, 5.0)), _VOLUME),
    # More rows than a block has threads, and shadows that outrun a thread's window.
    "cone, large voxels": lambda: (
        _cone([20, 200], (141, 133), (0.2, 0.2)),
        Grid((9, 5, 6), (1.8, 3.3, 2.9), fov=None),
    ),
    "cone, shadows wider than a window": lambda: (
        _cone([20, 200], (9, 151), (2.0, 0.15)),
        Grid((3, 3, 4), (1.8, 3.3, 3.9), fov=None),
    ),
    "cone, holes": lambda: (_cone(), Grid((10, 9, 11), 1.5, fov=_holes(10, 9, 11))),
    "tilted": lambda: (_moved(roll=11, nod=7, lean=9), _VOLUME),
    "flipped": lambda: (_moved(roll=173), _VOLUME),
    "swapped": lambda: (_moved(roll=82), _VOLUME),
    "swapped and flipped": lambda: (_moved(roll=-97), _VOLUME),
    "looking along z": lambda: (_from_above(), Grid((10, 9, 11), 1.5)),
}
NAMES = list(_PROBLEMS)


@cache
def projector(name):
    return Projector(*_PROBLEMS[name]())


def assert_same_gradient(got, expected):
    """Each column of a table's gradient has a scale of its own."""
    errors = (got.cpu() - expected).norm(dim=0)
    assert (errors <= 5e-3 * expected.norm(dim=0) + 1e-7 * expected.norm()).all()
