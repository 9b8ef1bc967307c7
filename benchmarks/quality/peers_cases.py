"""The scans on which whole reconstructions are compared with other libraries'."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage
import torch

from benchmarks.cases import DATA, Case, head
from benchmarks.quality.sparse_cases import simulate
from inrgrad import Grid, ParallelBeam, Projector, Scan
from inrgrad.phantoms import add_poisson_noise

_SLAB_SLICES, _SLAB_VIEWS, _SLAB_PHOTONS = 32, 32, 1e4
_SLAB_PEAK = 0.05  # mm⁻¹, for line integrals up to about 4


def chest(scale: float) -> Case:
    scan, grid, truth = simulate("chest-25", scale)
    return Case(scan, grid, truth, grid.mask())


def slab(scale: float) -> Case:
    """The middle of the chest in a parallel beam.

    The slices are projected at twice the grid's resolution, so no library's model is the data's.
    """
    side, slices = (max(8, round(size * scale)) for size in (256, _SLAB_SLICES))
    with np.load(DATA / "volumes/chest.npz") as stored:
        volume = torch.from_numpy(stored["volume"].astype("f4") / np.float32(stored["peak"]))
    volume = torch.nn.functional.adaptive_avg_pool3d(volume[None], side)[0]
    volume = _SLAB_PEAK * volume[(side - slices) // 2 :][:slices]
    voxel = 256 / side
    grid = Grid(volume.shape, voxel)
    fine = Grid((slices, 2 * side, 2 * side), (voxel, voxel / 2, voxel / 2))
    spline = scipy.ndimage.zoom(np.eye(side), (1, 2), "f4", mode="reflect", grid_mode=True)
    raster = torch.from_numpy(spline.T) @ volume @ torch.from_numpy(spline)
    raster = raster.clamp_(min=0) * fine.mask()
    beam = ParallelBeam(np.arange(_SLAB_VIEWS) * 180 / _SLAB_VIEWS, (slices, side), voxel)
    scan = Scan(add_poisson_noise(Projector(beam, fine)(raster), _SLAB_PHOTONS), beam)
    return Case(scan, grid, torch.nn.functional.avg_pool2d(raster, 2), grid.mask())


# By the scale. The head has one size.
CASES: dict[str, Callable[[float], Case]] = {
    "chest-25": chest,
    "head-25": lambda _: head(25),
    "slab-32": slab,
}
