import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates
from torch.nn.functional import avg_pool3d

from benchmarks.solving import problem_of
from inrgrad import ConeBeam, Grid
from inrgrad.kernels.compact import Compact
from inrgrad.problem.holdout import held_out
from inrgrad.problem.levels import Level, coarser, resampled, subdivided
from inrgrad.representations.voxels import Voxels
from tests.measures import relative_error
from tests.reconstruction.objects import cone

SOURCE = Grid((5, 12, 14), (1.0, 0.75, 1.1), (1, 2, 3), fov=None)


def test_only_voxels_that_the_detector_resolves_are_halved_and_within_a_budget():
    geometry = ConeBeam([0, 90], (40, 40), 2, sod=100, sdd=200)  # 1 mm at the axis
    grid = Grid((20, 20, 20), (0.5, 2, 2), fov=None)
    assert subdivided(grid, geometry, 1 << 21).shape == (20, 80, 80)
    assert subdivided(grid, geometry, 40_000).shape == (20, 40, 40)
    assert subdivided(grid, geometry, 0) == grid


def test_a_coarser_mask_loses_no_part():
    mask = np.zeros((16, 16), bool)
    mask[5, 9] = True
    assert coarser(Grid((16, 16), 1.0, fov=mask), 4.0).mask().nonzero().tolist() == [[1, 2]]


def test_resampling_is_scipys_linear_interpolation():
    x, target = torch.rand(SOURCE.shape), Grid((9, 7, 30), (0.7, 1.3, 0.6), (1.2, 2, 2.5))
    axes = zip(target.positions(), SOURCE.positions(), SOURCE.spacing, strict=True)
    places = np.meshgrid(*[(at - known[0]) / step for at, known, step in axes], indexing="ij")
    expected = map_coordinates(x.numpy(), places, order=1, mode="nearest")
    assert relative_error(resampled(x, SOURCE, target), expected) < 1e-5


@pytest.mark.parametrize("compact", [False, True])
def test_a_voxel_is_the_mean_of_its_subvoxels_in_any_slabs(monkeypatch, compact):
    grid, x = Grid((5, 6, 7), (1.0, 1.5, 2.2), SOURCE.center), torch.rand(SOURCE.shape)
    values = Compact.zeros(x.shape, torch.int16, x.device) if compact else x.clone()
    values[:] = x
    monkeypatch.setattr("inrgrad.representations.base._SLAB_VOXELS", 360)
    slabs = dict(Voxels(grid, SOURCE, 0.02, values).slabs(grid))
    expected = 0.02 * avg_pool3d(x[None], (1, 2, 2))[0] * grid.mask()
    assert (
        list(slabs) == [0, 2, 4] and relative_error(torch.cat([*slabs.values()]), expected) < 1e-4
    )


def test_a_coarser_level_measures_the_same_object():
    scan, grid, truth = cone()
    level = Level.of(scan.geometry, 2, grid).problem(problem_of(scan, grid))
    assert level.data.shape == (12, 7, 13)
    assert relative_error(level.projector()(truth), level.data) < 0.03


@pytest.mark.parametrize(("total", "count"), [(4, 1), (25, 2), (60, 6), (1200, 6)])
def test_held_out_views_are_few_and_apart(total, count):
    held = np.flatnonzero(held_out(total))
    assert len(held) == count and np.diff(held).min(initial=total) > total / (3 * count)
