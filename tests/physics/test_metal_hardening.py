import pytest
import torch

from inrgrad import MetalHardening


def bent():
    curve = MetalHardening(5, 8).double()
    torch.nn.init.normal_(curve.slopes, std=0.3)
    return curve


def test_it_starts_as_the_sum():
    rest, metal = torch.rand(2, 3, 20) * 6 - 1
    torch.testing.assert_close(MetalHardening(5, 8)(rest, metal), rest + metal)


def test_any_curve_keeps_the_rest_and_rises_and_bends_down():
    rest, metal = torch.linspace(0, 5, 6).double()[:, None], torch.linspace(0, 12, 99).double()
    readings = bent()(rest, metal)
    assert torch.equal(readings[:, 0], rest[:, 0])
    assert (readings.diff() > 0).all() and (readings.diff(2) < 1e-12).all()


def test_its_inverse_and_its_slope_are_those_of_its_values():
    curve, rest, metal = bent(), 5 * torch.rand(50).double(), (torch.rand(50) - 0.2).double()
    readings = curve(rest, metal.requires_grad_())
    torch.testing.assert_close(curve.rest(readings, metal)[0], rest)
    (slope,) = torch.autograd.grad(readings.sum(), metal)
    torch.testing.assert_close(curve.slope(rest, metal), slope)


def test_it_learns_a_spectrum():
    rest, metal = 5 * torch.rand(400), 8 * torch.rand(400)
    light = 0.3 * (-2.2 * metal).exp() + 0.45 * (-metal).exp() + 0.25 * (-0.55 * metal).exp()
    curve, readings = MetalHardening(5, 8), rest - light.log()
    adam = torch.optim.Adam(curve.parameters(), 0.01)
    for _ in range(400):
        adam.zero_grad()
        (loss := (curve(rest, metal) - readings).square().mean()).backward()
        adam.step()
    assert loss.sqrt() < 0.1 * (rest + metal - readings).std()


def test_a_size_must_be_positive():
    with pytest.raises(ValueError, match="largest_metal"):
        MetalHardening(1, 0)
