import numpy as np
import pytest
import torch

from inrgrad import Grid
from inrgrad.kernels.twins.voxels import flat_indices, voxels_of


def held(runs):
    """How many times the runs hold each voxel."""
    flat = flat_indices(runs.shape, voxels_of(runs, torch.arange(runs.count)))
    return flat.bincount(minlength=np.prod(runs.shape)).view(runs.shape)


def test_positions_are_voxel_centres_in_array_order():
    grid = Grid((2, 3, 4), (3, 2, 1), (10, 0, -1))
    expected = [[8.5, 11.5], [-2, 0, 2], [-2.5, -1.5, -0.5, 0.5]]
    assert [axis.tolist() for axis in grid.positions()] == expected
    assert grid.extent == (6, 6, 4)


def test_the_cylinder_is_round_in_millimetres_and_moves_with_the_grid():
    grid = Grid((3, 100, 300), (7, 1, 0.5), (0, 40, -9))
    _, y, x = grid.positions()
    circle = torch.from_numpy(np.hypot(y[:, None] - 40, x + 9) <= 50)
    assert torch.equal(grid.mask(), circle.expand(3, -1, -1))


@pytest.mark.parametrize("shape", [(1, 1), (19, 37), (1, 1, 1), (7, 19, 37)])
@pytest.mark.parametrize("fov", ["cylinder", None, "mask"])
def test_the_runs_hold_each_voxel_of_the_field_of_view_once(shape, fov):
    if fov == "mask":
        fov = torch.rand(shape) < 0.6
        fov.view(-1)[-1] = True
    grid = Grid(shape, 1.0, fov=fov)
    assert torch.equal(held(grid.runs), grid.mask().long())


def test_a_slab_holds_its_slices():
    mask = torch.rand(9, 5, 6) < 0.6
    assert torch.equal(held(Grid(mask.shape, 1.0, fov=mask).runs.slab(2, 7)), mask[2:7].long())


def test_a_cylinder_takes_one_run_per_line_however_tall():
    runs = Grid((10**6, 8, 8), 1.0).runs
    assert len(runs.starts) == 52 and runs.count == 52 * 10**6


def test_a_grid_keeps_its_own_mask_and_compares_by_value():
    mask = np.eye(3, dtype=bool)
    grid = Grid((3, 3), 1.0, fov=mask)
    mask[0, 1] = True
    same = Grid([3, 3], (1, 1), fov=torch.eye(3).bool())
    assert grid == same and hash(grid) == hash(same)
    assert grid != Grid((3, 3), 1.0, fov=mask) and grid != Grid((3, 3), 1.0)


MISTAKES = {
    r"must be \(y, x\) or \(z, y, x\), got 64": lambda: Grid(64, 1.0),
    "shape must be an integer, got 4.0": lambda: Grid((4.0, 4), 1.0),
    "spacing must be positive": lambda: Grid((4, 4), (1, 0)),
    "spacing must be one number or 2": lambda: Grid((4, 4), (1, 1, 1)),
    "center must be finite": lambda: Grid((4, 4), 1.0, np.nan),
    "fov must be .* got 'sphere'": lambda: Grid((4, 4), 1.0, fov="sphere"),
    "must be boolean.*got torch.float32": lambda: Grid((4, 4), 1.0, fov=torch.ones(4, 4)),
    r"shape \(4, 5\), got .* \(5, 4\)": lambda: Grid((4, 5), 1.0, fov=np.ones((5, 4), bool)),
    "empty: the fov mask has no voxel": lambda: Grid((4, 4), 1.0, fov=np.zeros((4, 4), bool)),
    "empty: no voxel centre": lambda: Grid((2, 2), (1, 5)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_an_error_that_names_it(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
