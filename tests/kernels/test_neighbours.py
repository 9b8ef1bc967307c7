"""The CPU kernels that find voxels among packed values, against their twins and a volume."""

import pytest
import torch

from inrgrad import Grid
from inrgrad.geometry.run_index import RunIndex
from inrgrad.kernels.dispatch import cpu_kernels, use_kernels
from inrgrad.kernels.neighbours import differences, locate
from inrgrad.kernels.twins import TWIN
from inrgrad.kernels.twins.voxels import voxels_of

SHAPES = [(21, 40), (1, 9), (7, 1), (23, 18, 35), (1, 5, 6), (12, 1, 1)]
CPU, LIKE = torch.device("cpu"), torch.empty(0)


def runs_of(shape, share):
    mask = torch.rand(shape) < share
    mask.view(-1)[-1] = True
    return Grid(shape, 1.0, fov=mask).runs


@pytest.mark.parametrize("share", [0.3, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_locate_undoes_the_numbering(shape, share):
    runs = runs_of(shape, share)
    ordinals = TWIN.unpack(runs, torch.arange(runs.count) + 1).view(-1, *shape[-2:])
    expected = torch.nn.functional.pad(ordinals, (2,) * 6) - 1
    axes = [torch.arange(size, dtype=torch.int32) - 2 for size in expected.shape]
    voxels = torch.stack(torch.meshgrid(*axes, indexing="ij")[::-1], -1)
    for kernels in (TWIN, *cpu_kernels().values()):
        with use_kernels(kernels):
            assert torch.equal(locate(RunIndex.of(runs, CPU), voxels, LIKE), expected)


@pytest.mark.parametrize("order", ["all", "every third", "shuffled"])
@pytest.mark.parametrize("share", [0.3, 0.95, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_differences_match_the_twin(shape, share, order):
    runs = runs_of(shape, share)
    ordinals = torch.arange(0, runs.count, 3 if order == "every third" else 1)
    voxels = voxels_of(runs, torch.randperm(runs.count) if order == "shuffled" else ordinals)
    arguments = (
        RunIndex.of(runs, CPU),
        torch.randn(2, runs.count),
        voxels,
        [1, 0.7, 0.4][: len(shape)],
    )
    with use_kernels(TWIN):
        expected = differences(*arguments)
    for kernels in cpu_kernels().values():
        with use_kernels(kernels):
            torch.testing.assert_close(differences(*arguments), expected)


@pytest.mark.parametrize("voxel", [(0, 0, 0), (-1, 4, 0), (4, 9, 0), (4, 4, 1)])
def test_a_voxel_outside_the_field_of_view_is_refused(voxel):
    runs = Grid((9, 9), 1.0).runs
    voxels = torch.tensor([(3, 4, 0), voxel], dtype=torch.int32)
    with pytest.raises(ValueError, match="outside the field of view"):
        differences(RunIndex.of(runs, CPU), torch.zeros(1, runs.count), voxels, [1, 1])
