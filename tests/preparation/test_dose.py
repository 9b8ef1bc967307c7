import pytest
import torch

from benchmarks.quality.dose import measured
from inrgrad.preparation.dose import Dose

# A smooth hill, from air to a depth of 6, the same in each of many views.
CLEAN = (6 * torch.linspace(-3, 3, 200).square().neg().exp()).expand(300, -1)


@pytest.mark.parametrize(("photons", "electronic"), [(2e2, 0), (1e5, 0), (1e4, 10)])
def test_the_photons_and_the_electronic_noise_are_read_from_the_data(photons, electronic):
    dose = Dose.of(measured(CLEAN, photons, electronic))
    assert 1 / dose.photon == pytest.approx(photons, rel=0.2)
    assert dose.electronic**0.5 * photons == pytest.approx(electronic, rel=0.2)


def test_noise_that_does_not_grow_with_depth_is_not_taken_for_photons():
    noise = torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))
    dose = Dose.of(CLEAN + 0.05 * noise)
    assert dose is None or dose.variance(torch.tensor(6.0)) < 1.2 * 0.05**2


@pytest.mark.parametrize(("photons", "electronic"), [(1e2, 0), (1e3, 0), (3e3, 4)])
def test_dark_rays_lose_their_bias(photons, electronic):
    y = measured(CLEAN, photons, electronic)
    before, after = (
        (x - CLEAN).mean(0).view(-1, 10).mean(1).abs().max() for x in (y, Dose.of(y).unbiased(y))
    )
    assert before > 0.12
    assert after < 0.3 * before


def test_bright_rays_keep_their_edges():
    steps = (torch.arange(200) // 25 % 4).float().expand(50, -1)
    y = measured(steps, 1e5)
    assert (Dose.of(y).unbiased(y) - y).abs().max() < 1e-3


@pytest.mark.parametrize("y", [torch.zeros(9, 50), torch.rand(2, 3), 1000 * CLEAN])
def test_flat_tiny_and_scaled_data_have_no_dose(y):
    assert Dose.of(y) is None
