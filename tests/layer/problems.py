"""Small scans, small models, and plain autodiff to compare the layer with."""

import torch
from torch import nn

import inrgrad
from tests.measures import relative_error

MODELS = {
    "hash": lambda dim, **more: inrgrad.HashGrid(
        dim, levels=3, base_resolution=3, max_resolution=24, table_size=512, width=16, **more
    ),
    "siren": lambda dim, **more: inrgrad.Siren(dim, width=24, depth=2, **more),
    "fourier": lambda dim, **more: inrgrad.FourierMLP(
        dim, frequencies=8, sigma=2, width=24, depth=2, **more
    ),
    "user": lambda dim, channels=1: nn.Sequential(
        nn.Linear(dim, 16), nn.Tanh(), nn.Linear(16, channels)
    ),
}


def model(name, dim, **options):
    torch.manual_seed(1)
    inr = MODELS[name](dim, **options)
    if name == "hash":
        nn.init.normal_(inr.table)  # its start is nearly flat, which would hide misplaced voxels
    return inr


def projector(ndim, fov="cylinder"):
    angles = torch.arange(7) * 49.0 + 3
    if ndim == 2:
        geometry = inrgrad.FanBeam(angles, 37, 1.4, sod=60, sdd=110, axis_offset=0.7)
        return inrgrad.Projector(geometry, inrgrad.Grid((19, 23), (1.1, 0.9), (0.5, -1), fov))
    geometry = inrgrad.ConeBeam(angles, (13, 21), (2.1, 1.6), sod=60, sdd=110)
    return inrgrad.Projector(geometry, inrgrad.Grid((9, 18, 19), (1.3, 0.8, 0.9), 0.4, fov))


def points(grid):
    """Every voxel's (x, y[, z]) as the manual defines them: the longest side spans [0, 1]."""
    side = max(n * step for n, step in zip(grid.shape, grid.spacing, strict=True))
    axes = [
        0.5 + (torch.arange(n, dtype=torch.float64) - (n - 1) / 2) * step / side
        for n, step in zip(grid.shape, grid.spacing, strict=True)
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")[::-1], -1).reshape(-1, grid.ndim)


def dense_volume(inr, grid, call=None):
    """The INR on the whole grid, with its graph."""
    like = next(inr.parameters())
    values = (call or inr)(points(grid).to(like)).to(like)
    values = values.reshape(len(values), -1).T.reshape(-1, *grid.shape)
    return (values * grid.mask().to(like.device)).squeeze(0)


def dense_prior(x, grid, smoothing, edge=None):
    """Total variation from its definition, summed over any channels."""
    mask, squares = grid.mask().to(x.device), smoothing**2
    for axis, step in zip(range(-grid.ndim, 0), grid.spacing, strict=True):
        both = mask & mask.roll(-1, axis)
        both.select(axis, -1).fill_(False)
        squares = squares + ((x.roll(-1, axis) - x) * both * min(grid.spacing) / step) ** 2
    g = squares.sqrt()
    return ((g if edge is None else edge * torch.log(1 + g / edge)) * mask).sum()


def data_for(A, device="cpu"):
    return torch.rand(A.projection_shape, generator=torch.Generator().manual_seed(2)).to(device)


def gradient(loss, inr):
    return torch.autograd.grad(loss, list(inr.parameters()))


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def worst_error(got, expected):
    """The largest relative error of any one parameter's gradient."""
    return max(relative_error(a, b) for a, b in zip(got, expected, strict=True))


class Wrapped(nn.Module):
    """Calls `function(self, *arguments)`, and holds the `members`."""

    def __init__(self, function, **members):
        super().__init__()
        self.function = function
        for name, member in members.items():
            setattr(self, name, member)

    def forward(self, *arguments):
        return self.function(self, *arguments)


def beside(points, code):
    """Each point followed by the same `code`."""
    return torch.cat([points, torch.as_tensor(code).to(points).expand(len(points), -1)], 1)


class Voxels(nn.Module):
    """One parameter for each voxel, so that its gradient shows the sample and its weights."""

    def __init__(self, grid):
        super().__init__()
        self.values = nn.Parameter(torch.rand(grid.shape))
        corners = points(grid)[[0, -1]].float()
        self.register_buffer("first", corners[0])
        last = torch.tensor(grid.shape[::-1]) - 1
        self.register_buffer("zoom", last / (corners[1] - corners[0]).clamp_min(1e-9))

    def forward(self, x):
        return self.values[((x - self.first) * self.zoom).round().long().unbind(1)[::-1]]
