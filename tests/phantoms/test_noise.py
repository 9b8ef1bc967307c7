import math

import pytest
import torch

from inrgrad.phantoms import add_poisson_noise


def test_variance_is_one_over_the_count():
    noisy = add_poisson_noise(torch.full((100, 400), 2.0), photons=1e4)
    assert float(noisy.mean()) == pytest.approx(2, abs=1e-3)
    assert float(noisy.var()) == pytest.approx(math.exp(2) / 1e4, rel=0.03)


def test_the_seed_decides_the_noise():
    first, again, other = (add_poisson_noise(torch.ones(50), 100, seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_starved_pixels_stay_finite():
    assert add_poisson_noise(torch.full((2, 3), 80.0), 10).isfinite().all()


def test_photons_must_be_positive():
    with pytest.raises(ValueError, match="photons must be positive"):
        add_poisson_noise(torch.ones(2, 3), 0)
