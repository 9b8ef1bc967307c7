import numpy as np
import pytest

from benchmarks.solving import problem_of
from inrgrad import ConeBeam, Grid, Projector, Scan
from inrgrad.phantoms import Ellipsoid, Phantom, add_poisson_noise
from inrgrad.preparation.coverage import goes_beyond, support_grid
from inrgrad.reconstruction.validation import chosen_support

GRID = Grid((48, 48, 48), 2 / 48, fov=None)
BEAM = ConeBeam(np.arange(25) * 14.4, (96, 96), 4 / 96, sod=5, sdd=7)
INSERTS = [Ellipsoid((0.2, 0.1, 0.5), (0.2, 0.3, 0.4), 0.5), Ellipsoid((-0.3, 0, -0.4), 0.25, -0.6)]


def noisy(clean):
    return Scan(add_poisson_noise(clean.float(), 1e5), BEAM)


def test_an_object_that_stops_at_the_grids_ends_gets_no_more_voxels():
    rod = Phantom([Ellipsoid((0, 0, 0), (0.8, 0.6, 50)), *INSERTS]).volume(GRID, 2)
    scan = noisy(Projector(BEAM, GRID)(rod))
    assert support_grid(scan, GRID).shape[0] > 50
    assert chosen_support(problem_of(scan, GRID)) == GRID


@pytest.mark.parametrize(("height", "misses"), [(1.1, False), (1.2, False), (9, True)])
def test_an_object_that_goes_on_gets_them(height, misses):
    scan = noisy(Phantom([Ellipsoid((0, 0, 0), (0.7, 0.6, height)), *INSERTS]).projections(BEAM))
    assert goes_beyond(scan, GRID) == misses
    assert chosen_support(problem_of(scan, GRID)).extent[0] >= 2 * min(height, 1.3)
