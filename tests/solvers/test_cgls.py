import numpy as np
import pytest
import torch
from scipy.sparse.linalg import lsqr

from inrgrad import FanBeam, Grid, Projector, cgls
from tests.measures import relative_error
from tests.scans import turn


@pytest.fixture(scope="module")
def A():
    return Projector(FanBeam(turn(17), 14, 1.3, 40, 70), Grid((7, 8), 1.0))


def test_each_step_matches_scipy_on_the_matrix(A, device):
    matrix = A(torch.eye(56, dtype=torch.float64).reshape(56, 7, 8)).reshape(56, -1).T.numpy()
    y, seen = torch.rand(17, 14, dtype=torch.float64), []
    cgls(y.to(device), A, 6, callback=lambda x, loss: seen.append((x.clone(), loss)))
    assert len(seen) == 6
    for steps, (x, loss) in enumerate(seen, 1):
        expected, _, _, misfit = lsqr(matrix, y.numpy().ravel(), atol=0, btol=0, iter_lim=steps)[:4]
        assert relative_error(x.flatten(), expected) < 1e-8
        assert loss == pytest.approx(misfit**2 / 2)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_it_stays_at_the_solution_at_any_scale(A, scale):
    x = scale * torch.rand(2, 7, 8) * A.grid.mask()
    y = A(x).numpy()
    given = y.copy()
    assert relative_error(cgls(y, A, 300), x) < 1e-4
    np.testing.assert_array_equal(y, given)


def test_no_signal_gives_zero(A):
    assert not cgls(torch.zeros(17, 14), A, 3).any()


def test_bad_input_is_named(A):
    with pytest.raises(ValueError, match="steps must be at least 1"):
        cgls(torch.zeros(17, 14), A, 0)
    with pytest.raises(ValueError, match="17 views of 14 columns"):
        cgls(torch.zeros(14, 17), A, 1)
    with pytest.raises(ValueError, match="non-finite"):
        cgls(torch.full((17, 14), torch.inf), A, 1)
