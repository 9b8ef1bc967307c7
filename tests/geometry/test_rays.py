import numpy as np
import pytest

from inrgrad import ConeBeam, ParallelBeam, VectorBeam
from inrgrad.geometry.rays import Rays

CONE = {"sod": 40, "sdd": 70, "det_center": (2, 7.5), "axis_offset": 1.5, "pitch": 9}
GEOMETRIES = [
    ParallelBeam([33], (6, 20), (1.2, 2), (2, 7.5)),
    ConeBeam([33, 99], (6, 20), (1.2, 2), **CONE),
    ConeBeam([33, 99], (6, 20), (1.2, 2), **CONE, curved=True),
    VectorBeam([[1, -40, 2, 3, 30, -1, 1, 0.2, 0.3, -0.1, 0.1, 1.4]], (6, 20)),
]


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_a_point_on_a_ray_falls_on_its_pixel(geometry):
    rays = Rays(geometry)
    pixels = np.array([[0, 5.4, 2, -0.6, 3], [0, 3.3, 19.4, 4, 19.6]])
    origin, direction = rays.through(0, *pixels)
    np.testing.assert_allclose(rays.shadow(0, origin + 31 * direction), pixels, atol=1e-10)
    assert rays.sees(0, origin + 31 * direction).tolist() == [True, True, True, False, False]
    assert rays.sees(0, origin - direction).any() == isinstance(geometry, ParallelBeam)
