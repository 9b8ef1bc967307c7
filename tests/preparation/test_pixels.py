"""Dead pixels, stripes and the level of the open beam."""

import numpy as np
import pytest

from inrgrad import ParallelBeam
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.preparation.dead_pixels import fill, stuck, unresponsive
from inrgrad.preparation.intensity import looks_raw, open_beam_level
from inrgrad.preparation.rings import remove_stripes

BODY = Phantom([Ellipsoid((8, 3), (60, 45), 0.02), Ellipsoid((20, -15), 1.5, 0.2)])
SINOGRAM = BODY.projections(ParallelBeam(np.arange(90) * 4.0, 200, 1), 3).numpy()[:, None]


def test_a_dead_column_is_interpolated_and_a_cluster_takes_its_rim():
    ramp = np.tile(np.arange(12.0), (9, 1))
    bad = np.zeros_like(ramp, bool)
    bad[:, 2] = bad[2:7, 6:11] = True
    image = np.where(bad, np.nan, ramp)
    fill(image, bad)
    np.testing.assert_array_equal(image[:, :5], ramp[:, :5])
    assert np.abs(image - ramp).max() <= 3


def test_a_dim_edge_of_the_beam_is_not_dead():
    gain = np.exp(-np.arange(20.0) / 3)[:, None] * np.ones(9)
    gain[4, 4] *= 0.1
    assert np.argwhere(unresponsive(gain)).tolist() == [[4, 4]]


def test_a_stuck_pixel_is_told_from_air():
    images = np.round(1000 * np.exp(-SINOGRAM[::15]))
    images[:, 0, 90] = 4095
    assert np.argwhere(stuck(images)).tolist() == [[0, 90]]


def test_stripes_go_and_the_object_stays():
    rng = np.random.default_rng(0)
    stripes = np.zeros(200, np.float32)
    stripes[5::9] = rng.choice([-1, 1], 22) * rng.uniform(0.02, 0.08, 22)
    striped, clean = SINOGRAM + stripes, SINOGRAM.copy()
    remove_stripes(striped)
    remove_stripes(clean)
    assert np.linalg.norm((striped - SINOGRAM).mean(0)) < 0.35 * np.linalg.norm(stripes)
    assert np.linalg.norm(clean - SINOGRAM) < 0.002 * np.linalg.norm(SINOGRAM)


@pytest.mark.parametrize("photons", [300, 50_000])
def test_the_open_beam_under_noise(photons):
    images = np.random.default_rng(0).poisson(photons * np.exp(-SINOGRAM))
    assert open_beam_level(images) == pytest.approx(photons, rel=0.3 / np.sqrt(photons))


def test_raw_data_are_told_from_line_integrals():
    assert looks_raw(np.exp(-SINOGRAM))
    assert looks_raw(4000 * np.exp(-SINOGRAM / 50))
    for line_integrals in (SINOGRAM, 1000 * SINOGRAM, SINOGRAM[..., 70:130], SINOGRAM[..., 90:]):
        assert not looks_raw(line_integrals)
