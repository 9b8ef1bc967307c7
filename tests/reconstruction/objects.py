"""Small scans of an object that is different along every axis, from closed forms."""

from dataclasses import replace

import numpy as np

from benchmarks.solving import problem_of
from inrgrad import ConeBeam, FanBeam, Grid, Scan
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.solvers.pdhg import Pdhg


def phantom(ndim, unit=1.0):
    shapes = [((0, 0, 0), (20, 15, 7), 0.02), ((7, -4, 2), (5, 4, 3), 0.02)]
    shapes.append(((-8, 3, -2), (4, 6, 3), -0.015))
    return Phantom(
        Ellipsoid(np.multiply(center[:ndim], unit), np.multiply(radii[:ndim], unit), value / unit)
        for center, radii, value in shapes
    )


def fan(views=16, unit=1.0):
    """The scan, a grid and the truth, with lengths in `unit` mm."""
    angles = np.arange(views) * 360 / views + 3
    geometry = FanBeam(angles, 52, 1.5 * unit, sod=200 * unit, sdd=300 * unit)
    return _problem(phantom(2, unit), geometry, Grid((48, 48), unit))


def cone(views=12):
    geometry = ConeBeam(np.arange(views) * 360 / views + 3, (14, 26), (2.4, 3), sod=200, sdd=300)
    return _problem(phantom(3), geometry, Grid((12, 24, 24), (1.6, 2, 2)))


def _problem(shapes, geometry, grid):
    return Scan(shapes.projections(geometry, 3), geometry), grid, shapes.volume(grid, 4)


def tv_solver(y, A, **changes):
    """That of the method "tv", on exactly the projector's grid."""
    problem = problem_of(Scan(y, A.geometry), A.grid, method="tv", device=str(y.device))
    return Pdhg(problem, replace(Pdhg.suiting(problem), **changes))


def tv(y, A, steps=1000, **changes):
    return tv_solver(y, A, steps=steps, **changes).solve()
