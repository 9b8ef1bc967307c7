import numpy as np
import pytest
import torch

from inrgrad import ConeBeam, Grid, Projector
from inrgrad.projectors.banded import Banded
from tests.measures import relative_error
from tests.priors.states import compacted

SHAPE = 6, 70, 21
HOLLOW = (np.random.default_rng(0).random(SHAPE) < 0.7) & (np.arange(70) // 16 != 1)[:, None]


@pytest.mark.parametrize("fov", ["cylinder", None, HOLLOW])
def test_bands_add_up_to_the_projector(fov, device):
    beam = ConeBeam(np.arange(5) * 40.0, (9, 80), 2.0, 200, 400, roll_deg=3)
    A, views = Projector(beam, Grid(SHAPE, 1.0, fov=fov)), torch.tensor([3, 1])
    x, y = torch.randn(SHAPE, device=device), torch.randn(2, 9, 80, device=device)
    banded, total = Banded(A, y), compacted(x * A.grid.mask().to(device), torch.int16)
    assert relative_error(banded(x, views), A(x, views)) < 1e-5
    assert relative_error(banded(total, views), A(x, views)) < 1e-4
    expected = total[:] + A.T(y, views)
    banded.add_adjoint(y, views, total)
    assert relative_error(total[:], expected) < 1e-4
