import numpy as np
import pytest
import torch
from scipy import ndimage

from inrgrad.kernels.splines import Spline

SHAPES = [(7, 9, 11), (13, 6), (1, 4, 2), (1, 1)]


def scattered(shape, count=700):
    """Some lie beyond the faces."""
    return torch.rand(len(shape), count) * (torch.tensor(shape)[:, None] + 1.0) - 1


def read(volume, places):
    spline = Spline(volume.shape)
    return spline.read(spline.coefficients(volume), places)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_scipys_spline(shape, device):
    volume, places = torch.rand(shape), scattered(shape)
    inside = places.numpy().clip(0, np.array(shape)[:, None] - 1)
    mirrored = np.pad(volume.numpy(), 20, "symmetric")
    expected = ndimage.map_coordinates(mirrored, inside + 20, order=2)
    found = read(volume.to(device), places.to(device)).cpu()
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernels_have_the_twins_gradients(shape, device):
    given, weights, found = (torch.rand(shape), scattered(shape)), torch.randn(700), []
    for like in torch.zeros(0, device=device), torch.zeros(0).double():  # float64 takes the twin
        inputs = [x.to(like, copy=True).requires_grad_() for x in given]
        found.append(torch.autograd.grad(read(*inputs), inputs, weights.to(like)))
    for own, twin in zip(*found, strict=True):
        torch.testing.assert_close(own.cpu().double(), twin, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shape", [(3, 4, 5), (4, 3)])
def test_the_twins_gradients_are_those_of_its_values(shape):
    inputs = torch.rand(shape).double(), scattered(shape, 20).double()
    assert torch.autograd.gradcheck(read, [x.requires_grad_() for x in inputs])


def test_threads_do_not_change_the_adjoint():
    spline, before, found = Spline(SHAPES[0]), torch.get_num_threads(), []
    places, values = scattered(SHAPES[0]), torch.randn(700)
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            found.append(spline.spread_(spline.zeros(values), places, values))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*found) and abs(found[0].sum() - values.sum()) < 1e-3
