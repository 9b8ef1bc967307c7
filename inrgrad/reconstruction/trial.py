"""Which prior suits a scan, tried on a thin slab and judged by held-out views.

The learned prior expects edges a voxel or two wide, as scanners give. Where uniform parts meet in
sharper ones, total variation is better by several dB.
"""

import math
from dataclasses import replace

import torch

from ..classical.tv import tv
from ..geometry import Grid
from ..geometry.extent import default_grid
from ..preparation.coverage import support_grid
from ..preparation.selection import Window
from ..projectors.projector import Projector
from ..scan import Scan
from .descent import Descent, DescentRecipe, held_out_views, node_field
from .settings import Settings
from .validation import Validation

_SLICES = 8
_MOST_VIEWS = 120  # with more, the prior matters little and a trial costs much
_STEPS, _TV_STEPS = 30, 50


def tv_error_ratio(scan: Scan, support: Grid, recipe: DescentRecipe, scale: float) -> float | None:
    """Total variation's held-out error over the learned prior's, or `None` if no trial can tell."""
    geometry, (rows, cols) = scan.geometry, scan.geometry.det_shape
    if not 4 <= geometry.num_views <= _MOST_VIEWS or isinstance(support.fov, torch.Tensor):
        return None
    height = min(rows, math.ceil(_SLICES * support.spacing[0] / default_grid(geometry).spacing[0]))
    span = slice((rows - height) // 2, (rows + height) // 2)
    band = Window.of((rows, cols), span, None, 1, (False, False)).geometry(geometry)
    scan = Scan(scan.projections[:, span].to("cpu", torch.float32).contiguous(), band)
    centre = default_grid(band).center[0], *support.center[1:]
    slab = support_grid(
        scan, Grid((_SLICES, *support.shape[1:]), support.spacing, centre, support.fov)
    )
    if slab.shape[0] > 3 * _SLICES or not scan.projections.max() > 0:  # a helix, or air
        return None

    held = held_out_views(band)
    kept = scan.select(~torch.isin(torch.arange(band.num_views, device="cpu"), held))
    validation = Validation(band.select(held), slab, scan.projections[held])
    by_tv = tv(kept.projections, Projector(kept.geometry, slab), _TV_STEPS, weight=0.5)
    field = node_field(slab, slab, scale)
    short = replace(recipe, steps=_STEPS, choosing=_STEPS, averaged=3)
    descent = Descent(scan, field, short, Settings(device="cpu"), None)
    for step in range(_STEPS):
        descent.prepare(step)
        descent.commit(step)
    learned = torch.cat([slices for _, slices in field.slabs(slab)])
    return validation(by_tv)[0] / max(validation(learned)[0], 1e-30)
