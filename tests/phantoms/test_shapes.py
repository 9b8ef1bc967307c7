import math

import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam
from inrgrad.phantoms import Blob, Ellipsoid, Phantom
from tests.measures import relative_error

SHAPES = [
    Blob((1, -2), (2, 1), 0.5, 30),
    Blob((1, -2, 0.5), (2, 1, 1.5), 0.5, 30),
    Ellipsoid((1, -2), (6, 3), 2, -20, cuts=[(1, 0), (2, 250)]),
    Ellipsoid((1, -2, 0.5), (6, 3, 4), 2, -20, cuts=[(-1, 120)]),
]


@pytest.mark.parametrize("shape", SHAPES)
def test_line_integrals_match_quadrature(shape):
    origin, direction = np.random.default_rng(0).normal(size=(2, 12, len(shape.center)))
    direction[0] = np.eye(len(shape.center))[1]  # along a cut
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    steps = np.arange(-20, 20, 2e-3)[:, None, None]
    summed = shape.at(origin + steps * direction).sum(0) * 2e-3
    assert relative_error(shape.along(origin, direction), summed) < 1e-3


def test_a_volume_has_the_mass_and_centre_of_its_shape():
    grid = Grid((14, 20, 18), (0.7, 0.6, 0.8), center=(1, -1, 0.5))
    volume = Phantom([Ellipsoid((1, -2, 0.5), (5, 3, 4), 2, 20)]).volume(grid, samples=3).numpy()
    assert volume.sum() * 0.7 * 0.6 * 0.8 == pytest.approx(2 * 4 / 3 * math.pi * 60, rel=3e-3)
    axes = np.meshgrid(*grid.positions(), indexing="ij")
    assert [np.average(a, weights=volume) for a in axes] == pytest.approx([0.5, -2, 1], abs=0.01)


def test_a_parallel_view_is_a_sum_along_y():
    phantom = Phantom([SHAPES[1]])
    view = phantom.projections(ParallelBeam([0], (8, 11), (0.9, 0.7)), samples=2)[0]
    volume = phantom.volume(Grid((8, 60, 11), (0.9, 0.5, 0.7)), samples=2)
    assert relative_error(view, volume.sum(1) * 0.5) < 1e-5


def test_a_fan_is_the_middle_row_of_a_cone():
    fan = Phantom([Blob((3, 1), 2)]).projections(FanBeam([10, 80], 21, 1.5, 30, 55), 1)
    cone = Phantom([Blob((3, 1, 0), 2)]).projections(ConeBeam([10, 80], (3, 21), 1.5, 30, 55))
    assert relative_error(fan, cone[:, 1]) < 1e-6


def test_a_ball_on_a_curved_detector():
    geometry = ConeBeam([25], (7, 31), (3, 2), sod=30, sdd=50, curved=True)
    fan, height = (np.arange(31) - 15) * 2 / 50, (np.arange(7)[:, None] - 3) * 3
    miss = 30**2 * (1 - np.cos(fan) ** 2 * 50**2 / (50**2 + height**2))
    got = Phantom([Ellipsoid((0, 0, 0), 14)]).projections(geometry, dtype=torch.float64)
    assert relative_error(got[0], 2 * np.sqrt(np.maximum(14**2 - miss, 0))) < 1e-10


def test_dimensions_must_agree():
    with pytest.raises(ValueError, match="all 2D or all 3D"):
        Phantom(SHAPES)
    with pytest.raises(ValueError, match="the phantom is 2D but the grid is 3D"):
        Phantom(SHAPES[:1]).volume(Grid((4, 4, 4), 1))
