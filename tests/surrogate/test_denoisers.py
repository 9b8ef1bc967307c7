import pytest
import torch

from inrgrad import (
    FilteredLeastSquares,
    INRProjection,
    LearnedPrior,
    Projector,
    Surrogate,
    reconstruct,
)
from inrgrad.phantoms import add_poisson_noise
from inrgrad.reconstruction.validation import Rules
from inrgrad.scan import Scan
from tests.layer.problems import Voxels, gradient
from tests.measures import relative_error
from tests.reconstruction.objects import cone, fan


def solved(scan, grid, prior, passes=20, unit=1.0):
    """By a network that meets each target exactly."""
    inr, A = Voxels(grid), Projector(scan.geometry, grid)
    inr.values.data.zero_()
    loss = None if prior else FilteredLeastSquares(A, levelled=True)
    surrogate = Surrogate(INRProjection(inr, A, 1), scan.projections / unit, loss=loss, prior=prior)
    for _ in range(passes):
        surrogate.update()
        inr.values.data -= gradient(surrogate(), inr)[0] / surrogate.curvature
    return unit * surrogate.layer.volume()


@pytest.mark.parametrize("problem", [fan, cone])
def test_the_learned_prior_is_the_voxel_solvers_in_any_unit(problem, monkeypatch):
    monkeypatch.setattr(Rules, "subvoxels", dict.fromkeys(Rules.subvoxels, 0))
    scan, grid, truth = problem()
    torch.manual_seed(0)
    scan = Scan(add_poisson_noise(scan.projections, 1e4), scan.geometry)
    learned = solved(scan, grid, LearnedPrior())
    voxels = reconstruct(scan, grid, prior=LearnedPrior(), steps=20).volume
    errors = [relative_error(x, truth) for x in (learned, voxels, solved(scan, grid, None))]
    assert errors[0] < 1.25 * errors[1] and errors[0] < 0.8 * errors[2]
    assert relative_error(solved(scan, grid, LearnedPrior(), unit=1e-3), learned) < 1e-2
    assert relative_error(solved(scan, grid, LearnedPrior(8)), learned) > 1e-2


def test_a_users_denoiser_acts_on_the_target():
    (scan, grid, _), seen = fan(), []

    def denoiser(volume):
        seen.append(volume.clone())
        return volume.clamp(max=0.01)

    result = solved(scan, grid, denoiser, passes=1)
    assert relative_error(seen[0], solved(scan, grid, None, passes=1)) < 1e-4
    assert seen[0].max() > 0.011 and torch.allclose(result, seen[0].clamp(max=0.01), atol=1e-7)


def test_the_layer_says_where_a_denoiser_goes():
    scan, grid, _ = fan()
    with pytest.raises(TypeError, match="give a denoiser to a Surrogate"):
        INRProjection(Voxels(grid), Projector(scan.geometry, grid))(prior=LearnedPrior())
