"""The scans that the speed and memory benchmarks run on."""

from dataclasses import dataclass

import numpy as np
import torch

from inrgrad.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam


@dataclass(frozen=True)
class Problem:
    geometry: Geometry
    grid: Grid
    fraction: float  # of the voxels that a step samples

    def __str__(self) -> str:
        kind = "fan" if self.grid.ndim == 2 else "cone"
        kind = "parallel" if isinstance(self.geometry, ParallelBeam) else kind
        return f"{kind} {'×'.join(map(str, self.grid.shape))}, {self.geometry.num_views} views"

    def data(self) -> torch.Tensor:
        """Stand-in measurements. No timed or measured step depends on their values."""
        return torch.rand(self.geometry.shape, generator=torch.Generator().manual_seed(0))


# voxels a side, voxel (mm), views, detector shape, pixel (mm), sod, sdd, sampled fraction
_SCANS = {
    "fan": (512, 0.5, 180, (512,), 1.05, 600, 1200, 1 / 16),
    "cone128": (128, 2.0, 60, (128, 128), 4.2, 600, 1200, 1 / 512),
    "cone256": (256, 1.0, 120, (256, 256), 2.1, 600, 1200, 1 / 512),
    "walnut": (501, 0.1, 120, (972, 768), 0.1496, 66, 199, 1 / 512),
}


def problem(name: str, scale: float = 1.0) -> Problem:
    """The named scan at its size in mm, with `scale` times the voxels, pixels and views a side."""
    side, voxel, views, detector, pixel, sod, sdd, fraction = _SCANS[name]
    new_side, new_views = max(8, round(side * scale)), max(2, round(views * scale))
    zoom = side / new_side
    beam = FanBeam if len(detector) == 1 else ConeBeam
    angles = np.arange(new_views) * 360 / new_views
    geometry = beam(angles, [round(size / zoom) for size in detector], pixel * zoom, sod, sdd)
    return Problem(geometry, Grid((new_side,) * geometry.ndim, voxel * zoom), fraction)


def parallel_problem(scale: float = 1.0) -> Problem:
    """64 slices of 256² in 120 views over half a turn, with a slice on each detector row."""
    slices, side, views = (max(8, round(size * scale)) for size in (64, 256, 120))
    beam = ParallelBeam(np.arange(views) * 180 / views, (slices, side), 256 / side)
    return Problem(beam, Grid((slices, side, side), 256 / side), 1 / 512)
