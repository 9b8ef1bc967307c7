import numpy as np
import pytest
import torch
from scipy.special import dawsn

from inrgrad import ConeBeam, VectorBeam
from inrgrad.losses.ramp import Ramp
from tests.measures import relative_error
from tests.scans import as_vectors, turn

CONE = ConeBeam(turn(6), (48, 56), 1.0, 100, 200)


def filtered_gaussian(direction, sigma=2.5):
    """A round Gaussian, and its ramp along `direction` (rows, cols) in closed form."""
    row, col = np.mgrid[:48, :56] - np.array([23.0, 29.0])[:, None, None]
    unit = np.array(direction) / np.hypot(*direction)
    along, across = row * unit[0] + col * unit[1], row * unit[1] - col * unit[0]
    t = along / (sigma * np.sqrt(2))
    profile = (1 - 2 * t * dawsn(t)) / (np.pi**1.5 * sigma * np.sqrt(2))
    per_step = profile / np.abs(unit).max()  # f is in cycles per pixel of the nearer axis
    image = np.exp(-(row**2 + col**2) / (2 * sigma**2))
    return torch.tensor(image), per_step * np.exp(-(across**2) / (2 * sigma**2))


@pytest.mark.parametrize("roll", [0, 4, -30, 45, 70, 90, 180])
@pytest.mark.parametrize("lean", [0, 90])
def test_the_ramp_follows_the_orbit_across_a_turned_detector(roll, lean, device):
    geometry = VectorBeam(as_vectors(CONE, roll=roll, lean=lean), CONE.det_shape)
    image, expected = filtered_gaussian([-np.sin(np.radians(roll)), np.cos(np.radians(roll))])
    got = Ramp(geometry, 1e-6)(image[None].to(device), torch.tensor([2]))
    assert relative_error(got[0], expected) < 1e-4


def test_the_ramp_follows_a_helix_and_its_vector_twin():
    helix = ConeBeam(turn(120, 720), (48, 56), (0.5, 1.0), 100, 200, pitch=60)
    image, expected = filtered_gaussian([60 / (2 * np.pi * 100) / 0.5, 1])
    for geometry in helix, VectorBeam(as_vectors(helix), helix.det_shape):
        got = Ramp(geometry, 1e-6)(image[None], torch.tensor([50]))
        assert relative_error(got[0], expected) < 2e-3


def test_each_view_has_its_own_direction_on_crossed_circles():
    circle = ConeBeam(turn(24), (48, 56), 1.0, 100, 200)
    table = np.vstack([as_vectors(circle), as_vectors(circle, roll=90, lean=90)])
    ramp = Ramp(VectorBeam(table, circle.det_shape), 1e-3)
    (image, flat), (_, upright) = filtered_gaussian([0, 1]), filtered_gaussian([1, 0])
    got = ramp(image.expand(3, -1, -1), torch.tensor([23, 24, 5]))
    assert relative_error(got, np.stack([flat, upright, flat])) < 1e-4


@pytest.mark.parametrize(
    "options", [{}, {"curved": True}, {"pitch": 40}, {"curved": True, "pitch": -300}]
)
def test_the_filter_is_symmetric_and_positive_definite(options):
    ramp = Ramp(ConeBeam(turn(3), (6, 11), 4.0, 15, 30, **options), 1e-6)
    matrix = ramp(torch.eye(66, dtype=torch.float64).reshape(66, 6, 11)).reshape(66, 66)
    assert relative_error(matrix, matrix.T) < 1e-12
    assert torch.linalg.eigvalsh(matrix).min() > 1e-3
