import pytest
import torch

from inrgrad import ConeBeam, Gains

BEAM = ConeBeam(torch.arange(5) * 72, (3, 4), 1.0, 50, 100)


def test_they_multiply_the_intensity_of_the_chosen_views():
    gains, y = Gains(BEAM), torch.rand(2, 3, 4)
    pixels, views = 1 + torch.rand(3, 4), 1 + torch.rand(5)
    pixels /= pixels.log().mean().exp()
    gains.load_state_dict({"pixels": pixels.log(), "views": views.log()})
    expected = torch.exp(-y) * pixels * views[[4, 1], None, None]
    assert torch.allclose(torch.exp(-gains(y, [4, 1])), expected, rtol=1e-5)


def test_what_all_pixels_share_is_left_to_the_views():
    gains = Gains(BEAM)
    gains(torch.zeros(BEAM.shape)).sum().backward()
    assert gains.pixels.grad.abs().max() < 1e-5 and (gains.views.grad == -12).all()


def test_a_subset_must_name_its_views():
    with pytest.raises(ValueError, match="views"):
        Gains(BEAM)(torch.zeros(2, 3, 4))
