"""The layer and `reconstruct` on the real LEAP."""

import numpy as np
import pytest
import torch

import inrgrad
from inrgrad.phantoms import forbild_problem
from tests.measures import relative_error
from tests.projectors.gradients import Linear, gradient_error, on_grid, small_inr
from tests.projectors.leap_models import KINDS, call_directly, leap_model, new_model


@pytest.mark.parametrize("kind", [*KINDS, "fan rows"])
@pytest.mark.parametrize("views", [None, [9, 2, 5]])
def test_the_whole_sample_gives_autodiffs_gradient_through_leap(kind, views):
    leapct = leap_model(kind)
    grid = inrgrad.LeapProjector(leapct).grid
    inr = small_inr(grid.ndim)
    z = Linear.apply(
        on_grid(inr, grid),
        lambda x: call_directly(leapct, x),
        lambda y: call_directly(leapct, y, adjoint=True),
    )[views or slice(None)]
    y, layer = torch.rand(z.shape), inrgrad.INRProjection(inr, leapct, fraction=1)
    loss = inrgrad.FilteredLeastSquares(leapct) if views else inrgrad.LeastSquares()
    assert gradient_error(inr, loss(layer(views), y, views), loss(z, y, views)) < 1e-4


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone", "curved"])
def test_an_inr_learns_forbild(kind):
    """For the cone beams, the phantom is three slices thick."""
    leapct, angles = new_model(), np.arange(30, dtype=np.float32) * 12
    slices = 1 if kind in ("parallel", "fan") else 3
    if kind == "parallel":
        leapct.set_parallelbeam(30, 1, 36, 8, 8, 0, 17.5, angles / 2)
    elif kind == "fan":
        leapct.set_fanbeam(30, 1, 36, 8, 16, 0, 17.5, angles, 600, 1200)
    else:
        leapct.set_conebeam(30, 5, 36, 16, 16, 2, 17.5, angles, 600, 1200)
        if kind == "curved":
            leapct.set_curvedDetector()
    leapct.set_volume(32, 32, slices, 8, 8)
    truth = (forbild_problem(32, 1).truth * 50).expand(slices, 32, 32).squeeze()
    y, loss = call_directly(leapct, truth), inrgrad.FilteredLeastSquares(leapct)
    inr = inrgrad.HashGrid(truth.ndim, levels=4, base_resolution=4, max_resolution=32, width=16)
    layer = inrgrad.INRProjection(inr, leapct, fraction=1 / 4)
    optimizer = torch.optim.Adam(layer.parameters(), lr=2e-2)
    for _ in range(80):
        optimizer.zero_grad()
        loss(layer(), y).backward()
        optimizer.step()
    assert relative_error(layer.volume(), truth) < 0.15


@pytest.mark.parametrize(("method", "steps"), [("inr", 40), ("cgls", 5)])
def test_reconstruct_gives_the_same_image_with_either_projector(method, steps):
    new_model()
    scan, grid, _ = forbild_problem(32, 30)
    ours, theirs = (
        inrgrad.reconstruct(scan, grid, method, steps, projector=name, device="cpu").volume
        for name in ("native", "leap")
    )
    assert 0 < relative_error(theirs, ours) < 0.05
