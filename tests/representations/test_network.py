import json

import pytest
import torch
from torch.nn.functional import avg_pool3d

from inrgrad import Grid
from inrgrad.geometry.coordinates import axis_coordinates
from inrgrad.io.output.tensor_file import TensorFile
from inrgrad.reconstruction.result import stored_image
from inrgrad.representations.network import Field
from tests.measures import relative_error

GRID = Grid((5, 6, 7), (1.0, 1.5, 2.0), (1, 2, 3), fov=None)
SUPPORT = Grid((5, 12, 14), (1.0, 0.75, 1.0), (1, 2, 3), fov=None)


def field_on(support=SUPPORT):
    arguments = {"dim": 3, "levels": 2, "base_resolution": 4, "max_resolution": 13, "width": 8}
    field = Field("hash", arguments, GRID, support, 0.02, 10.0, 13)
    torch.nn.init.normal_(field.network.table)
    return field


def volume_of(field, grid):
    return torch.cat([slab for _, slab in field.slabs(grid)])


def test_a_voxel_is_the_mean_of_its_subvoxels_in_any_slabs(monkeypatch):
    field = field_on()
    x, y, z = axis_coordinates(SUPPORT, "unit").float().split(SUPPORT.shape[::-1])
    fine = 0.02 * field(torch.cartesian_prod(z, y, x).flip(1)).view(SUPPORT.shape)
    monkeypatch.setattr("inrgrad.representations.base._SLAB_VOXELS", 360)
    assert [first for first, _ in field.slabs(GRID)] == [0, 2, 4]
    assert relative_error(volume_of(field, SUPPORT), fine) < 1e-5
    assert relative_error(volume_of(field, GRID), avg_pool3d(fine[None], (1, 2, 2))[0]) < 1e-5


def test_it_is_zero_where_it_was_not_trained():
    volume = volume_of(field_on(), Grid((7, 8, 9), GRID.spacing, GRID.center, fov=None))
    assert volume[1:-1, 1:-1, 1:-1].all() and volume.count_nonzero() == 5 * 6 * 7


def test_a_description_with_a_mask_gives_the_same_field():
    mask = torch.rand(SUPPORT.shape) < 0.7
    field = field_on(Grid(SUPPORT.shape, SUPPORT.spacing, SUPPORT.center, mask))
    again = stored_image(
        TensorFile("model", {"image": json.loads(json.dumps(field.description()))}, {})
    )
    again.load_state_dict(field.state_dict())
    assert again.support == field.support
    assert torch.equal(volume_of(again, GRID), volume_of(field, GRID))


def test_a_grid_of_other_dimensions_is_refused():
    with pytest.raises(ValueError, match="3D but the grid is 2D"):
        volume_of(field_on(), Grid((4, 4), 1))
