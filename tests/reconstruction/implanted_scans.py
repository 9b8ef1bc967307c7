"""A body with two implants, in closed form, seen by three energies and by wide pixels."""

from functools import cache

import numpy as np
import torch
from torch.nn import functional

from inrgrad import ConeBeam, FanBeam, Grid, Scan
from inrgrad.phantoms import Ellipsoid, Phantom

WATER, LESION = 0.02, Phantom([Ellipsoid((0, 1), (4, 4), 0.05 * 0.02)])
_SHARES, _FACTORS = torch.tensor([0.3, 0.45, 0.25]), torch.tensor([2.2, 1.0, 0.55])


def grid_of(ndim):
    return Grid((64, 64), 1.0) if ndim == 2 else Grid((8, 32, 32), 2.0)


def beam_of(ndim, finer=1):
    if ndim == 2:
        return FanBeam(np.arange(120) * 3.0, 66 * finer, 2 / finer, 200, 400)
    return ConeBeam(np.arange(60) * 6.0, (10 * finer, 34 * finer), 4 / finer, 200, 400)


def _parts(ndim, *parts):
    return Phantom([Ellipsoid(at[:ndim], axes[:ndim], value) for at, axes, value in parts])


@cache
def implanted(metal=0.35, ndim=2, lesion=False, photons=1e6):
    """The scan, the rest of the object, and the metal's share of each voxel."""
    body = [((0, 0, 0), (29, 24, 7.5), WATER), ((4, -13, 0), (6, 4, 4), 0.02)]
    body = _parts(ndim, *body, ((-6, 14, 0), (5, 3, 3), -0.012), ((10, 12, 1), (3, 3, 3), 0.004))
    implants = _parts(ndim, ((-15, 0, 0), (5, 3, 4), 1.0), ((15, 2, 0), (3.5, 3.5, 4), 1.0))
    fine, grid = beam_of(ndim, 3), grid_of(ndim)
    rest = body.projections(fine) + (LESION.projections(fine) if lesion else 0)
    paths = metal * implants.projections(fine).float()[..., None] * _FACTORS
    pool = functional.avg_pool1d if ndim == 2 else functional.avg_pool2d
    light = pool(((-paths).exp() @ _SHARES * (-rest).exp())[None], 3)[0]
    counts = torch.poisson(photons * light, torch.Generator().manual_seed(0)).clamp(min=1)
    volumes = (part.volume(grid, samples=4).float() for part in (body, implants))
    return Scan(-(counts / photons).log().float(), beam_of(ndim)), *volumes


def error_beside(volume, rest, share):
    """The root mean square outside the metal and a voxel around it, over water's attenuation."""
    pool = functional.max_pool2d if rest.ndim == 2 else functional.max_pool3d
    return float((volume - rest)[pool(share[None], 3, 1, 1)[0] == 0].square().mean().sqrt() / WATER)
