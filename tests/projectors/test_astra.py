"""The real ASTRA's 2D projector as the layer's operator."""

import numpy as np
import pytest
import torch

import inrgrad
from tests.measures import relative_error
from tests.projectors.gradients import Linear, gradient_error, on_grid, small_inr
from tests.projectors.leap_models import blob

astra = pytest.importorskip("astra", reason="ASTRA is not installed")
pytestmark = pytest.mark.filterwarnings("error:the backprojection")
ANGLES = np.arange(12) * 29.0 + 7


class AstraFan:
    grid = inrgrad.Grid((20, 22), 0.8)

    def __init__(self, model):
        rays = astra.create_proj_geom("fanflat", 1.6, 34, np.deg2rad(ANGLES), 60, 70)
        window = astra.create_vol_geom(20, 22, -8.8, 8.8, -8, 8)
        self.tomo = astra.OpTomo(astra.create_projector(model, rays, window))

    def __call__(self, x):
        return self.tomo.FP(x.flip(0).numpy())  # ASTRA's first row is at +y

    def T(self, y):
        return self.tomo.BP(y.numpy())[::-1].copy()


@pytest.mark.parametrize("model", ["line_fanflat", "strip_fanflat"])
def test_the_whole_sample_gives_autodiffs_gradient_through_astra(model):
    A, inr, y = AstraFan(model), small_inr(2), torch.rand(12, 34)
    z, loss = Linear.apply(on_grid(inr, A.grid), A, A.T), inrgrad.FilteredLeastSquares(A)
    layer = inrgrad.INRProjection(inr, A, fraction=1)
    assert gradient_error(inr, loss(layer(), y), loss(z, y)) < 1e-4


def test_astras_fan_beam_is_ours_with_the_rows_flipped():
    A = AstraFan("strip_fanflat")
    x = blob(A.grid) * A.grid.mask()
    ours = inrgrad.Projector(inrgrad.FanBeam(ANGLES, 34, 1.6, 60, 130), A.grid)
    assert relative_error(ours(x), A(x)) < 0.01
