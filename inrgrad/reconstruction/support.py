"""The voxels that an iterative method solves for.

A cone beam's rays pass above and below a grid, and few views cannot tell what lies there from what
lies at the grid's ends. Voxels added there smear the ends of an object that stops at them, and
without them one that goes on piles up. Where the rays alone leave it open, held-out views decide.
"""

import math

import numpy as np
import torch

from ..classical.cgls import cgls
from ..geometry import Grid
from ..geometry.extent import window_of
from ..preparation.coverage import goes_beyond, support_grid
from ..preparation.selection import Window, spread
from ..projectors.projector import Projector
from ..scan import Scan

_VOXELS, _PIXELS, _VIEWS = 32, 96, 60  # along a side, and in all, of the rough problem
_STEPS = 20


def chosen_support(scan: Scan, grid: Grid) -> Grid:
    """`grid`, or a larger one on its lattice."""
    support = support_grid(scan, grid)
    if grid.ndim == 2 or support.shape[0] == grid.shape[0] or scan.geometry.num_views < 8:
        return support
    short = Grid(
        (grid.shape[0], *support.shape[1:]),
        grid.spacing,
        (grid.center[0], *support.center[1:]),
        grid.fov,
    )
    if goes_beyond(scan, short):
        return support
    counts = np.ceil(np.divide(short.extent, max(support.extent) / _VOXELS))
    counts = np.minimum(short.shape, np.maximum(counts, 4)).astype(int)
    step, below = short.extent / counts, window_of(grid, support)[0].start
    added = below, support.shape[0] - grid.shape[0] - below
    low, high = (np.array([math.ceil(n * grid.spacing[0] / step[0]), 0, 0]) for n in added)
    grids = (
        Grid(counts.tolist(), step, short.center, grid.fov),
        Grid(
            (counts + low + high).tolist(), step, short.center + (high - low) / 2 * step, grid.fov
        ),
    )
    rough = _rough(scan)
    without, with_them = (_held_out_error(rough, voxels) for voxels in grids)
    return short if without <= with_them else support


def _rough(scan: Scan) -> Scan:
    total, shape = scan.geometry.num_views, scan.geometry.det_shape
    views = spread(min(total, _VIEWS), total)
    window = Window.of((shape[0], shape[1]), None, None, 1, (False, False)).coarser(_PIXELS)
    images = [window.apply(scan.projections[view].float().cpu().numpy()) for view in views]
    return Scan(np.stack(images), window.geometry(scan.geometry.select(views)))


def _held_out_error(scan: Scan, grid: Grid) -> float:
    A, y = Projector(scan.geometry, grid), scan.projections
    held = torch.arange(len(y), device="cpu") % 6 == 3
    x = cgls(y[~held], Projector(scan.geometry.select(~held), grid), _STEPS)
    return float((A(x, held) - y[held]).norm())
