"""Blobs that move, in closed form and view by view."""

from functools import cache

import numpy as np
import torch

from inrgrad import FanBeam, Grid, Scan
from inrgrad.phantoms import Ellipsoid, Phantom

GRID, VIEWS = Grid((48, 48), 1.0), 96
BEAM = FanBeam(np.arange(VIEWS) * 1080 / (VIEWS + 1), 56, 2.0, 200, 400)
_HOLES = (-6, 5, 3.0), (5, 7, 2.5), (7, -4, 3.5), (-4, -8, 2.0), (-10, -2, 2.0), (1, 0, 1.5)


def squeezed(share, pore=False):
    """A disc with holes, which loses a fifth of its height and keeps its mass."""
    height, drift = 1 - 0.2 * share, 2 * share
    holes = [*_HOLES, *[(0, -13, 2.2)] * bool(pore)]
    parts = [(0, 0, 18, 0.02), *((x, y, radius, -0.02) for x, y, radius in holes)]
    return Phantom(
        [Ellipsoid((x + drift, y * height), (r, r * height), mu / height) for x, y, r, mu in parts]
    )


@cache
def moving(kind):
    """The scan, and the object as a function of the time."""
    times, period = np.linspace(10, 30, VIEWS), 4.3 if kind == "periodic" else None

    def at(time):
        if period:
            return squeezed(np.sin(np.pi * (time - 10) / period) ** 2)
        share = (time - 10) / 20
        return squeezed(0 if kind == "still" else share, kind == "pore" and share > 0.6)

    data = torch.cat(
        [at(t).projections(BEAM.select([view]), samples=4) for view, t in enumerate(times)]
    )
    data = data.float() + 0.003 * torch.randn(
        data.shape, generator=torch.Generator().manual_seed(0)
    )
    return Scan(
        data, BEAM, times=times, period=period
    ), lambda time: at(time).volume(GRID, samples=4).float()
