import pytest
import torch

from inrgrad import FanBeam
from inrgrad.phantoms import Ellipsoid, Phantom
from inrgrad.preparation.noise import noise_level

DISCS = Phantom([Ellipsoid((0, 0), (15, 15), 0.02), Ellipsoid((4, -3), (5, 5), 0.03)])


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("rows", [(), (2,), (40,)])
def test_the_noise_level_is_found_beside_edges(rows, order):
    y = DISCS.projections(FanBeam(torch.arange(30) * 12.0, 400, 0.2, 80, 160))
    y = y.expand(*rows, -1, -1).movedim(-2, 0)
    noisy = y + torch.where(y > 0, 0.01, 0.1) * torch.randn(y.shape)
    assert noise_level(noisy, y > 0.1, order) == pytest.approx(0.01, rel=0.1)


def test_a_detector_too_narrow_to_tell_shows_no_noise():
    y = torch.rand(30, 2)
    assert noise_level(y, y > 0, 2) == 0
