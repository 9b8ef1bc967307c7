import pytest
import torch

from benchmarks.solving import problem_of, result_of, started
from tests.reconstruction.objects import fan

OPTIONS = {"model": "hash", "prior": "tv", "steps": 10}


def copy_of(state):
    return {name: tensor.clone() for name, tensor in state.items()}


@pytest.mark.parametrize("stop", [1, 2, 5])
def test_a_restored_run_goes_on_exactly_from_either_stage(stop):
    scan, grid, _ = fan(40)
    first, second = (
        started(problem_of(scan, grid, **OPTIONS)),
        started(problem_of(scan, grid, **OPTIONS)),
    )
    assert (first.recipe.coarse_steps, first.recipe.subsets) == (2, 2)
    for _ in range(stop):
        first.step()
    second.restore(copy_of(first.state()))
    for _ in range(stop, 10):
        assert first.step() == second.step()
    assert torch.equal(result_of(first).volume, result_of(second).volume)


def test_a_loss_that_is_not_finite_changes_nothing():
    scan, grid, _ = fan()
    training = started(problem_of(scan, grid, **OPTIONS))
    training.step()
    before = copy_of(training.state())
    training._term.data[3, 20] = torch.inf
    with pytest.raises(FloatingPointError, match="not finite at step 2"):
        training.step()
    torch.testing.assert_close(training.state(), before, rtol=0, atol=0)
