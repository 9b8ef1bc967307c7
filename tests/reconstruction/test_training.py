import pytest
import torch

from inrgrad import ConeBeam, Grid
from inrgrad.reconstruction import Settings, Training, predict_memory
from inrgrad.reconstruction.presets import Preset
from tests.reconstruction.objects import fan

SETTINGS = Settings(prior="tv", steps=10, device="cpu")


def copy_of(state):
    return {name: tensor.clone() for name, tensor in state.items()}


@pytest.mark.parametrize("stop", [1, 2, 5])
def test_a_restored_run_goes_on_exactly_from_either_stage(stop):
    scan, grid, _ = fan(40)
    first, second = Training(scan, grid, SETTINGS), Training(scan, grid, SETTINGS)
    assert (first.recipe.coarse_steps, first.recipe.subsets) == (2, 2)
    for _ in range(stop):
        first.step()
    second.restore(copy_of(first.state()))
    for _ in range(stop, 10):
        assert first.step() == second.step()
    assert torch.equal(first.result().volume, second.result().volume)


def test_a_loss_that_is_not_finite_changes_nothing():
    scan, grid, _ = fan()
    training = Training(scan, grid, SETTINGS)
    training.step()
    before = copy_of(training.state())
    scan.projections[3, 20] = torch.inf
    with pytest.raises(FloatingPointError, match="not finite at step 2"):
        training.step()
    torch.testing.assert_close(training.state(), before, rtol=0, atol=0)


def test_only_voxels_that_the_detector_resolves_are_halved_and_within_a_budget():
    geometry = ConeBeam([0, 90], (40, 40), 2, sod=100, sdd=200)  # 1 mm at the axis
    grid = Grid((20, 20, 20), (0.5, 2, 2), fov=None)
    assert Preset().refined(grid, geometry).shape == (20, 80, 80)
    assert Preset(most_subvoxels=40_000).refined(grid, geometry).shape == (20, 40, 40)
    assert Preset(most_subvoxels=0).refined(grid, geometry) == grid


def test_memory_is_predicted_without_allocating_it():
    geometry = ConeBeam(torch.arange(120) * 3.0, (972, 768), 0.1496, sod=66, sdd=199)
    grid, data = Grid((501,) * 3, 0.1), 4 * 120 * 972 * 768
    assert data < predict_memory(geometry, grid, SETTINGS) < 2.5e9
    assert predict_memory(geometry, grid, Settings("tv")) > 4e9
