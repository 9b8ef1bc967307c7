"""Hypothesis strategies for small scans of every kind, with their grids."""

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from tests.scans import as_vectors

KINDS = [
    "parallel",
    "fan",
    "parallel 3D",
    "cone",
    "curved",
    "helical",
    "tilted",
    "any pose",
    "curved fan",
]
KINDS_2D = ["parallel", "fan", "curved fan"]


def _between(low, high):
    return st.floats(low, high, allow_subnormal=False)


# Rays along the voxels' sides and diagonals are where ties are broken.
_ANGLES = st.one_of(_between(-360, 720), st.integers(0, 7).map(lambda k: 45.0 * k))


@st.composite
def _grids(draw, ndim, degenerate):
    shape = [draw(st.integers(1, 70 if ndim == 2 else 9)) for _ in range(2)]
    shape = tuple([draw(st.integers(1, 50))] * (ndim - 2) + shape)
    stretch = 1.5 if degenerate else 0.15  # in decades
    spacing = [10 ** draw(_between(-stretch, stretch)) for _ in shape]
    center = [draw(_between(-3, 3)) for _ in shape]
    fov = draw(st.sampled_from(["cylinder", None, 0.8, 0.05]))
    if isinstance(fov, float):
        fov = np.random.default_rng(draw(st.integers(0, 99))).random(shape) < fov
        fov.flat[fov.size // 2] = True
    return Grid(shape, spacing, center, fov)


@st.composite
def _geometries(draw, kind, grid, degenerate):
    axes = grid.ndim - 1
    angles = draw(st.lists(_ANGLES, min_size=1, max_size=4))
    det_shape = [draw(st.integers(1, 90 if axes == 1 else 40)) for _ in range(axes)]
    ratios = (0.03, 40) if degenerate else (0.3, 4)  # of a voxel to a pixel at the axis
    pixel = np.array([np.exp(-draw(_between(*np.log(ratios)))) for _ in range(axes)])
    reach = 3 if degenerate else 0.4  # how far the centre may be from the middle, in detectors
    center = [(size - 1) / 2 + size * draw(_between(-reach, reach)) for size in det_shape]
    if kind.startswith("parallel"):
        return ParallelBeam(angles, det_shape, pixel, center)

    seen = slice(None) if kind in ("tilted", "any pose") else slice(-2, None)
    radius = np.linalg.norm(grid.extent[seen]) / 2 + np.linalg.norm(grid.center[seen])
    sod = radius * 10 ** draw(_between(-0.1, 5) if degenerate else _between(0.1, 2))
    zoom = draw(_between(1, 5))
    common = angles, det_shape, pixel * zoom, sod, sod * zoom, center, draw(_between(-2, 2))
    if kind.endswith("fan"):
        return FanBeam(*common, curved=kind == "curved fan")
    pitch = draw(_between(-30, 30)) if kind in ("helical", "curved") else 0
    cone = ConeBeam(*common, pitch=pitch, curved=kind == "curved")
    if kind not in ("tilted", "any pose"):
        return cone
    limits = (8, 8, 8) if kind == "tilted" else (180, 80 if degenerate else 30, 180)
    roll, nod, lean = (draw(_between(-limit, limit)) for limit in limits)
    return VectorBeam(as_vectors(cone, roll=roll, nod=nod, lean=lean), det_shape)


@st.composite
def projectors(draw, kind, degenerate=False):
    """With `degenerate`: needle-like voxels, a source that grazes the grid, rays that miss it."""
    try:
        grid = draw(_grids(2 if kind in KINDS_2D else 3, degenerate))
        return Projector(draw(_geometries(kind, grid, degenerate)), grid)
    except ValueError:  # refused, so it reaches no kernel
        assume(False)
