import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator
from torch.nn import functional

from inrgrad.kernels.hash_ops import hash_encode
from inrgrad.kernels.twins import hash_grid as twin
from tests.measures import relative_error
from tests.models.cases import hash_grid, instruction_set  # noqa: F401


def awkward_points(size, dim):
    points = torch.rand(size, dim) * 1.2 - 0.1
    points[:5] = torch.tensor([0, 1, float("nan"), float("inf"), -float("inf")])[:, None]
    return points


@pytest.mark.parametrize("dim", [2, 3])
def test_a_dense_level_is_linear_interpolation(dim):
    model = hash_grid(dim, levels=1, max_resolution=6)
    points = torch.rand(200, dim) * 1.2 - 0.1
    nodes = model.table.T.reshape(2, *[7] * dim)  # [y][x], or [y][x][z]
    image = nodes if dim == 2 else nodes.permute(0, 3, 1, 2)
    where = (2 * points - 1).reshape(*[1] * dim, -1, dim)
    expected = functional.grid_sample(image[None], where, padding_mode="border", align_corners=True)
    got = twin.hash_encode(model.layout, model.table, points)
    assert relative_error(got, expected.reshape(2, -1).T) < 1e-6


def test_a_dense_level_in_time_is_linear_interpolation():
    model = hash_grid(4, levels=1, max_resolution=6, extent=(1, 0.5, 0.6, 0.3))
    nodes = model.table.detach().view(3, 4, 7, 5, 2).permute(2, 1, 3, 0, 4)  # from [t][y][x][z]
    axes = [np.arange(size) / 6 for size in nodes.shape[:4]]
    points = torch.rand(200, 4) * torch.tensor(model.extent)
    expected = RegularGridInterpolator(axes, nodes.numpy())(points.numpy())
    assert relative_error(twin.hash_encode(model.layout, model.table, points), expected) < 1e-6


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("extent", [(0.3, 0.7), (0.7, 0), (0.5, 0.9, 0.2), (1, 0.1, 0.6)])
def test_a_box_is_a_corner_of_the_whole_grid(extent):
    dim, sizes = len(extent), {"levels": 1, "max_resolution": 10, "table_size": 11**3}
    whole, box = hash_grid(dim, **sizes), hash_grid(dim, extent=list(extent), **sizes)
    spans = [max(1, round(10 * side)) for side in extent]
    x, y, *z = (slice(span + 1) for span in spans)
    corner = whole.table.view(*[11] * dim, 2)[(y, x, *z)].reshape(-1, 2)
    assert box.table.shape == corner.shape
    points = torch.rand(300, dim) * 1.2 - 0.1
    expected = twin.hash_encode(whole.layout, whole.table, points.minimum(torch.tensor(spans) / 10))
    for encode in (hash_encode, twin.hash_encode):
        assert relative_error(encode(box.layout, corner, points), expected) < 1e-5


def test_the_hash_never_changes():
    """Saved tables depend on it. The entry is worked out here in Python's own integers."""
    cells, size, (x, y, z) = 64, 5003, (17, 40, 9)
    h = (x * 0x9E3779B1 + y * 0x30025795 + cells) % 2**32
    h = (h ^ h >> 16) * 0x85EBCA6B % 2**32
    h = (h ^ h >> 13) * 0xC2B2AE35 % 2**32
    entry = 11 + ((h ^ h >> 16) * (size - cells) >> 32) + z
    levels = torch.tensor([[cells, 11, size, cells, cells, cells, 1]], dtype=torch.int32)
    table = torch.arange(11.0 + size)[:, None]
    assert hash_encode(levels, table, torch.tensor([[x, y, z]]) / cells).item() == entry

    h = (x * 0x9E3779B1 + y * 0x30025795 + 21 * 0x27D4EB2F + cells) % 2**32
    h = (h ^ h >> 16) * 0x85EBCA6B % 2**32
    h = (h ^ h >> 13) * 0xC2B2AE35 % 2**32
    entry, levels[0, -1] = 11 + ((h ^ h >> 16) * (size - cells) >> 32) + z, cells
    assert hash_encode(levels, table, torch.tensor([[x, y, z, 21]]) / cells).item() == entry


def test_hashed_lines_spread_over_the_whole_level():
    model = hash_grid(3, levels=1, max_resolution=64, table_size=2**14, features=1)
    uses = torch.zeros_like(model.table)
    twin.hash_encode_backward(model.layout, torch.rand(50_000, 3), torch.ones(50_000, 1), uses)
    shares = uses.reshape(8, -1).sum(1) / 50_000
    assert (shares - 1 / 8).abs().max() < 0.02


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("features", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "extent", [(1, 1), (0.8, 0.4), (1, 1, 1), (0.9, 0.5, 0.2), (1, 1, 1, 1), (0.4, 0.9, 0.6, 0.1)]
)
def test_kernels_match_autodiff_of_the_twin(extent, features):
    dim = len(extent)
    model, points = hash_grid(dim, features=features, extent=extent), awkward_points(1001, dim)
    got, expected = (f(model.layout, model.table, points) for f in (hash_encode, twin.hash_encode))
    assert (got - expected).abs().max() < 2e-6
    cotangent = torch.randn(got.shape[::-1]).T
    grads = [torch.autograd.grad(y, model.table, cotangent)[0] for y in (got, expected)]
    assert relative_error(*grads) < 2e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_the_twins_backward_adds_the_adjoint(dim):
    model, points = hash_grid(dim).double(), awkward_points(300, dim).double()
    features = twin.hash_encode(model.layout, model.table, points)
    cotangent, total = torch.randn_like(features), torch.ones_like(model.table)
    twin.hash_encode_backward(model.layout, points, cotangent, total)
    assert (
        relative_error(total - 1, torch.autograd.grad(features, model.table, cotangent)[0]) < 1e-12
    )


def test_the_operators_pass_opcheck(device):
    model, points = hash_grid(3).to(device), torch.rand(50, 3, device=device)
    torch.library.opcheck(torch.ops.inrgrad.hash_encode, (model.layout, model.table, points))
    grad = torch.randn(50, 10, device=device, requires_grad=True)
    arguments = model.layout, grad, points, len(model.table)
    torch.library.opcheck(torch.ops.inrgrad.hash_spread, arguments)


def test_points_that_require_grad_get_one():
    model, points = hash_grid(2).double(), torch.rand(6, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda p: hash_encode(model.layout, model.table, p), points)
    with pytest.raises(RuntimeError, match="no gradient in points"):
        torch.ops.inrgrad.hash_encode(model.layout, model.table, points)


def test_levels_outside_the_table_are_refused():
    model = hash_grid(2)
    with pytest.raises(ValueError, match="does not fit a hash table"):
        hash_encode(model.layout, model.table[:-1], torch.rand(4, 2))
