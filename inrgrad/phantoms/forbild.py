"""The 2D FORBILD head, and the sparse-view scan of it that the benchmarks use.

The phantom is defined by Yu, Noo, Dennerlein, Wunderlich, Lauritsch and Hornegger,
Phys. Med. Biol. 57 (2012) N237. The tables here are in its units, cm and g/cm³.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from .. import checks
from ..geometry import FanBeam, Grid
from ..scan import Scan
from .shapes import Ellipsoid, Phantom

WATER = 0.02  # mm⁻¹ per g/cm³, near 60 keV
SIDE = 256.0  # mm, of the customary square field
_FINER = 4  # the raster that is projected, against the grid that is reconstructed


class Problem(NamedTuple):
    """A simulated scan, the grid to reconstruct it on, and the true image there in mm⁻¹."""

    scan: Scan
    grid: Grid
    truth: torch.Tensor


def forbild_head(*, ear: bool = True, resolution_pattern: bool = False) -> Phantom:
    """The head in mm and mm⁻¹, with its eyes towards +y and the ear towards +x."""
    shapes = list(_head(ear))
    if ear:
        shapes += _ear()
    if resolution_pattern:
        shapes += _resolution_pattern()
    return Phantom(shapes)


def forbild_problem(size: int = 512, views: int = 180) -> Problem:
    """A noise-free fan-beam scan over a full turn, for a `size` × `size` image.

    The data comes from a raster four times as fine, so no image on the grid fits it exactly.
    The truth is that raster, averaged.
    """
    from ..projectors.projector import Projector  # the closed forms need no native code

    size, views = checks.integer("size", size), checks.integer("views", views)
    angles = [360 * view / views for view in range(views)]
    geometry = FanBeam(angles, size, det_spacing=1.05 * 512 / size, sod=600, sdd=1200)
    fine = Grid((_FINER * size,) * 2, SIDE / (_FINER * size))
    raster = forbild_head().volume(fine).clamp_(min=0)  # air is a sum that rounds to ±1e-18
    scan = Scan(Projector(geometry, fine)(raster), geometry)
    truth = raster.reshape(size, _FINER, size, _FINER).mean((1, 3))
    return Problem(scan, Grid((size, size), SIDE / size), truth)


def _ellipse(
    x: float,
    y: float,
    a: float,
    b: float,
    density: float,
    tilt: float = 0.0,
    cuts: Sequence[tuple[float, float]] = (),
) -> Ellipsoid:
    cuts_mm = tuple((10 * distance, direction) for distance, direction in cuts)
    return Ellipsoid((10 * x, 10 * y), (10 * a, 10 * b), WATER * density, tilt, cuts_mm)


def _box(half_width: float, half_height: float) -> list[tuple[float, float]]:
    return [(half_width, 0), (half_width, 180), (half_height, 90), (half_height, 270)]


def _head(ear: bool) -> Iterator[Ellipsoid]:
    yield _ellipse(0, 0, 9.6, 12, 1.8)  # skull
    yield _ellipse(0, 0, 9, 11.4, -0.75, cuts=[(8.8874, 0)] if ear else [])  # brain
    yield _ellipse(0, -3.6, 1.8, 3.6, -0.005)  # ventricle
    yield _ellipse(6.39395, -6.39395, 1.2, 0.42, 0.005, 58.1)  # haematoma
    yield _ellipse(0, 8.4, 1.8, 3, -1.05)  # frontal sinus
    yield _ellipse(0, 3.6, 2, 2, 0.75, cuts=_box(1.2, 0.27884))  # bone below the sinus
    yield _ellipse(0, 9.6, 1.8, 3, 1.8, cuts=_box(0.2, 0.60687))  # bone in the sinus
    for side in (-1, 1):
        yield _ellipse(side * 4.7, 4.3, 1.79989, 1.79989, 0.01)  # eye
        yield _ellipse(side * 1.08, -9, 0.4, 0.4, side * -0.0025)  # faint disc
        yield _ellipse(side * 1.9, 5.4, 0.41633, 1.17425, 0.75, side * -31.07698)  # by the sinus
        yield _ellipse(side * 4.3, 6.8, 1.8, 0.24, 0.75, side * 30)  # bone above the eye
    # The ridge at the back: a wedge, and a cap on it.
    yield _ellipse(0, 0, 9, 11.4, 0.75, cuts=[(-2.605, 15), (-2.605, 165), (-10.71177, 90)])
    cap = [(-3.582760834372887, 270)]
    yield _ellipse(0, -14.294530834372887, 0.443194085308632, 3.892760834372886, 0.75, cuts=cap)


def _ear() -> Iterator[Ellipsoid]:
    yield _ellipse(9.1, 0, 4.2, 1.8, 0.75, cuts=[(-0.2126, 0)])
    for row in range(-3, 4):  # air cells on a hexagonal lattice
        first, count = [(5.6, 9), (5.8, 8), (6.0, 8), (6.6, 6)][abs(row)]
        for cell in range(count):
            yield _ellipse(first + 0.4 * cell, row * 0.2 * math.sqrt(3), 0.15, 0.15, -1.8)


def _resolution_pattern() -> Iterator[Ellipsoid]:
    for x, diameter in [(-7.0, 0.0357), (-6.92, 0.0312), (-6.84, 0.0278), (-6.76, 0.025)]:
        for lowest in (-1.0, -0.52, -0.04, 0.44):
            for disc in range(5):
                yield _ellipse(x, lowest + 2 * diameter * disc, diameter / 2, diameter / 2, 0.75)
