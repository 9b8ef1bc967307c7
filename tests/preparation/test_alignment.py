import numpy as np
import pytest

from inrgrad import FanBeam, ParallelBeam
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.preparation.alignment import fit_axis, reversed_rotation, shows_direction, with_axis_at


def scan(fan, arc, views, radius=100, column=135.3, noise=0.01):
    """A sinogram with its axis at `column`, and a geometry that does not know it."""
    rng, angles = np.random.default_rng(1), np.arange(views) * arc / views
    body = Ellipsoid((0.1 * radius, 0), (0.7 * radius, 0.8 * radius), 0.01, 30)
    places, sizes = rng.uniform(-0.45, 0.45, (6, 2)), rng.uniform(0.03, 0.15, (6, 2))
    details = [Ellipsoid(radius * p, radius * s, 0.02) for p, s in zip(places, sizes, strict=True)]
    geometry = FanBeam(angles, 256, 2, 600, 1200, column)
    if not fan:
        geometry = ParallelBeam(angles, 256, 1, column)
    data = Phantom([body, *details]).projections(geometry).numpy()
    data += noise * rng.normal(size=data.shape)
    return data[..., None], with_axis_at(geometry, 127.5)


CASES = {
    "half turn": (False, 180, 90),
    "sparse half turn": (False, 180, 12),
    "noisy half turn": (False, 180, 90, 100, 135.3, 0.1),
    "overfilled half turn": (False, 180, 60, 250),
    "sparse fan": (True, 360, 15),
    "short scan, backwards": (True, -200, 20),
    "overfilled fan": (True, 360, 45, 250),
    "displaced detector": (True, 360, 60, 200, 30.6),
    "two turns": (True, 720, 60),
}


@pytest.mark.parametrize("case", CASES)
def test_the_axis_and_the_direction_are_found(case):
    data, geometry = scan(*CASES[case])
    fit = fit_axis(data, geometry)
    assert fit.distinct
    assert fit.column == pytest.approx(30.6 if "displaced" in case else 135.3, abs=0.4)
    if shows_direction(geometry):
        assert fit_axis(data, reversed_rotation(geometry)).mismatch > 5 * fit.mismatch


@pytest.mark.parametrize("case", [(False, 150, 75), (True, 160, 80), (True, 90, 9)])
def test_less_than_half_a_turn_gives_no_answer(case):
    data, geometry = scan(*case)
    assert fit_axis(data, geometry) is None
    assert not shows_direction(geometry)


def test_noise_gives_no_answer():
    assert not fit_axis(*scan(True, 360, 60, noise=100)).distinct
