"""Where the rays and the voxels are. docs/reference.md has the conventions."""

from .beams import CircularBeam, ConeBeam, DivergentBeam, FanBeam, Geometry, ParallelBeam, Poses
from .grid import Grid
from .runs import Runs
from .vector import VectorBeam

__all__ = [
    "CircularBeam",
    "ConeBeam",
    "DivergentBeam",
    "FanBeam",
    "Geometry",
    "Grid",
    "ParallelBeam",
    "Poses",
    "Runs",
    "VectorBeam",
]
