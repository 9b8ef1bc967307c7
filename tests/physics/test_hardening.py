import numpy as np
import pytest
import torch
from torch.func import functional_call

from inrgrad import Hardening


def bent(bends=(0.4, -1.5, 2.0), offset=0.02):
    curve = Hardening(2.0).double()
    curve.load_state_dict({"bends": torch.tensor(bends), "offset": torch.tensor(offset)})
    return curve


def test_it_starts_as_the_identity_and_every_parameter_has_a_gradient():
    curve, p = Hardening(2.0), torch.linspace(-0.1, 3, 20)
    assert torch.allclose(curve(p), p)
    curve(p).sum().backward()
    assert curve.bends.grad.all() and curve.offset.grad == 20


@pytest.mark.parametrize("bends", [(0.4, -1.5, 2.0), (0, 0, 4.0), (-4.0, 4.0, -4.0)])
def test_any_curve_rises_bends_down_and_is_undone(bends):
    curve, p = bent(bends), torch.linspace(0, 20, 2001).double()
    y = curve(p).detach()
    assert (y.diff() > 0).all() and (y.diff(n=2) < 1e-12).all()
    assert y[0] == pytest.approx(0.02) and (y[1] - y[0]) / p[1] == pytest.approx(1, abs=0.06)
    assert torch.allclose(curve.linearised(y), p)


def test_its_gradients_are_those_of_differences():
    curve = bent()

    def measured(p, bends, offset):
        return functional_call(curve, {"bends": bends, "offset": offset}, p)

    p = torch.linspace(0.1, 4, 5).double().requires_grad_()
    assert torch.autograd.gradcheck(measured, (p, curve.bends, curve.offset))


def test_it_learns_a_spectrum_and_its_mean_attenuation():
    shares, rates = np.array([0.3, 0.4, 0.3]), np.array([1.5, 0.925, 0.6])  # the mean rate is 1
    p = torch.linspace(0, 3, 50)
    y = torch.from_numpy(-np.log(np.exp(-p.numpy()[:, None] * rates) @ shares)).float()
    curve = Hardening(float(y.max()))
    optimizer = torch.optim.Adam(curve.parameters(), 1e-2)
    for _ in range(200):
        optimizer.zero_grad()
        (curve(p) - y).square().mean().backward()
        optimizer.step()
    assert (curve(p) - y).abs().max() < 0.02 < 0.4 < (p - y).max()


def test_the_largest_measurement_must_be_positive():
    with pytest.raises(ValueError, match="largest"):
        Hardening(0)
