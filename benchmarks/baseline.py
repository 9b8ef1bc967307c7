"""What a careful user writes without this package: plain PyTorch around LEAP.

`Baseline` is Algorithm 1 of the paper, or autodiff through the whole volume. It keeps the
coordinates, evaluates in whichever chunk size is fastest, and calls LEAP directly, in place, in
LEAP's own layout.
"""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.timing import time_once
from inrgrad import FourierMLP, Grid, HashGrid, Siren
from inrgrad.geometry import Geometry
from inrgrad.kernels.twins.hash_grid import hash_encode
from inrgrad.projectors.leap_geometry import XYZ, to_leap
from inrgrad.representations.network import Field

CHUNKS = [1 << bits for bits in range(10, 18)]


class _DenseLevel(nn.Module):
    """A level with an entry for every node is an image, which torch interpolates in one call."""

    def __init__(self, table: Tensor, level: list[int], dim: int) -> None:
        super().__init__()
        nodes = table.T.reshape(1, -1, *[level[0] + 1] * dim)  # [y, x], or [y, x, z]
        self.image = nn.Parameter(
            (nodes if dim == 2 else nodes.movedim(-1, 2)).contiguous().clone()
        )

    def forward(self, points: Tensor, centred: Tensor) -> Tensor:
        images = self.image.expand(len(centred), *self.image.shape[1:])
        values = functional.grid_sample(images, centred, "bilinear", "border", True)
        return values.flatten(2).transpose(0, 1)  # [features, parts, points in each]


class _HashedLevel(nn.Module):
    """Where each line of nodes starts is looked up, which is cheaper in torch than the hash."""

    def __init__(self, table: Tensor, level: list[int], dim: int) -> None:
        super().__init__()
        cells = level[0]
        self.cells, self.table = cells, nn.Parameter(table.clone())
        self.across, self.along = ([1], 0) if dim == 2 else ([1, 0], 2)
        axis = torch.linspace(0, 1, cells + 1, dtype=torch.float64)
        lines = torch.zeros((cells + 1) ** (dim - 1), dim, dtype=torch.float64)
        lines[:, self.across] = torch.cartesian_prod(*[axis] * (dim - 1)).view(len(lines), -1)
        entries = torch.arange(len(table), dtype=torch.float64)[:, None]
        starts = hash_encode(torch.tensor([level]), entries, lines)
        self.register_buffer("starts", starts[:, 0].round().int())

    def forward(self, points: Tensor, centred: Tensor) -> Tensor:
        position = points.T * self.cells
        low = position.int().clamp(max=self.cells - 1)
        above = position - low
        shares = torch.stack([1 - above, above], 1)  # [axis, 2, N]
        pair = torch.arange(2, dtype=torch.int32, device=points.device)[:, None]
        lines, weights = low[self.across[0]] + pair, shares[self.across[0]]
        for axis in self.across[1:]:
            lines = (lines[:, None] * (self.cells + 1) + (low[axis] + pair)).flatten(0, 1)
            weights = (weights[:, None] * shares[axis]).flatten(0, 1)
        starts = self.starts.index_select(0, lines.flatten()).view_as(lines)
        entries = (starts[:, None] + (low[self.along] + pair)).flatten(0, 1)
        weights = (weights[:, None] * shares[self.along]).flatten(0, 1)
        values = functional.embedding_bag(
            entries.T, self.table, mode="sum", per_sample_weights=weights.T
        )
        return values.T.unflatten(1, (len(centred), -1))


class PlainHashGrid(nn.Module):
    """The function of a `model` over the whole unit cube, from torch's own operators."""

    def __init__(self, model: HashGrid) -> None:
        super().__init__()
        self.levels, self.mlp = nn.ModuleList(), copy.deepcopy(model.mlp)
        self.threads = torch.get_num_threads()
        for cells, offset, size, *spans in model.layout.tolist():
            kind = _DenseLevel if (cells + 1) ** model.dim <= size else _HashedLevel
            table = model.table.detach()[offset : offset + size]
            self.levels.append(kind(table, [cells, 0, size, *spans], model.dim))

    def forward(self, points: Tensor) -> Tensor:
        # grid_sample gives each thread one image of a batch. Backward would sum whole images.
        count, dim = points.shape
        parts = 1 if torch.is_grad_enabled() else math.gcd(count, self.threads)
        centred = (2 * points - 1).view(parts, *[1] * (dim - 1), -1, dim)
        return self.mlp(torch.cat([level(points, centred) for level in self.levels]).flatten(1).T)


class PlainSiren(nn.Module):
    def __init__(self, model: Siren) -> None:
        super().__init__()
        self.omega, self.layers = model.omega, nn.ModuleList(copy.deepcopy(model.mlp)[::2])

    def forward(self, values: Tensor) -> Tensor:
        *hidden, last = self.layers
        for layer in hidden:
            values = torch.addmm(
                layer.bias, values, layer.weight.T, beta=self.omega, alpha=self.omega
            )
            values = values.sin() if torch.is_grad_enabled() else values.sin_()
        return last(values)


class PlainFourierMLP(nn.Module):
    def __init__(self, model: FourierMLP) -> None:
        super().__init__()
        self.wave_vectors, self.mlp = model.wave_vectors, copy.deepcopy(model.mlp)

    def forward(self, points: Tensor) -> Tensor:
        phases = points @ self.wave_vectors.T
        return self.mlp(torch.cat([phases.sin(), phases.cos()], 1))


class PlainField(nn.Module):
    """The attenuation in mm⁻¹ that a `field` with no softplus gives."""

    def __init__(self, field: Field) -> None:
        super().__init__()
        if field.sharpness:
            raise ValueError(f"the field must have no softplus, got sharpness {field.sharpness}")
        self.network, self.scale = plain(field.network), field.scale
        self.register_buffer("affine", field.affine.clone())

    def forward(self, points: Tensor) -> Tensor:
        return self.scale * self.network(torch.addcmul(self.affine[1], points, self.affine[0]))


def plain(model: nn.Module) -> nn.Module:
    """A copy of `model` that uses no native code of this package."""
    twins = {HashGrid: PlainHashGrid, Siren: PlainSiren, FourierMLP: PlainFourierMLP}
    twins[Field] = PlainField
    return twins.get(type(model), copy.deepcopy)(model)


@torch.no_grad()
def fastest_chunk(model: nn.Module, points: Tensor) -> int:
    """Tries ever larger chunks, until one is clearly slower for each point than the best so far."""
    rates = {}
    for size in sorted({min(size, len(points)) for size in CHUNKS}):
        rates[size] = size / min(time_once(lambda n=size: model(points[:n])) for _ in range(3))
        if rates[size] < 0.8 * max(rates.values()):
            break
    return max(rates, key=rates.__getitem__)


class Baseline:
    """Trains `model` with Adam to lower `loss(projections)`. `fraction=None` is plain autodiff.

    LEAP and every array are on the model's device.
    """

    def __init__(
        self,
        model: nn.Module,
        geometry: Geometry,
        grid: Grid,
        loss: Callable[[Tensor], Tensor],
        fraction: float | None,
        *,
        compiled: bool = False,
        chunk: int | None = None,
        lr: float = 1e-3,
        eps: float = 1e-8,
    ) -> None:
        self.model, self.grid, self.loss, self.fraction = model, grid, loss, fraction
        self.optimizer = torch.optim.Adam(model.parameters(), lr=lr, eps=eps, fused=True)
        self.leapct = to_leap(geometry, grid)
        device = next(model.parameters()).device
        if device.type == "cuda" and not self.leapct.number_of_gpus():
            raise RuntimeError("this build of LEAP finds no GPU")
        self.leapct.set_gpu(device.index if device.type == "cuda" else -1)
        self.leapct.set_volumeDimensionOrder(XYZ)
        self.x, self.v = (torch.zeros(grid.shape[::-1], device=device) for _ in range(2))
        self.z = torch.zeros(geometry.shape, device=device)

        inside = _reversed(grid.mask())
        self.voxels = inside.flatten().nonzero()[:, 0].to(device)
        points = inside.nonzero().float().sub_((torch.tensor(inside.shape) - 1) / 2)
        points.mul_(torch.tensor(grid.spacing[::-1]) / max(grid.extent)).add_(0.5)
        self.points = points = points.to(device)
        self.count = len(points) if fraction is None else max(1, round(fraction * len(points)))
        self.chunk = min(chunk, len(points)) if chunk else fastest_chunk(model, points)
        self.network = torch.compile(model, dynamic=False) if compiled else model
        if compiled:  # so that no step includes compiling
            with torch.no_grad():
                self.network(self.points[: self.chunk])
            sample = self.points[torch.randint(len(points), (self.count,))]  # has a step's strides
            self.network(sample).view(-1).backward(sample.new_ones(self.count))

    def step(self) -> float:
        self.optimizer.zero_grad()
        if self.fraction is None:
            values = self.network(self.points).view(-1)
            self.x.view(-1)[self.voxels] = values.detach()
        else:
            self._evaluate()
        self.leapct.project(self.z, self.x)
        z = self.z.detach().requires_grad_()
        loss = self.loss(z)
        self.leapct.backproject(torch.autograd.grad(loss, z)[0].contiguous(), self.v)
        if self.fraction is None:
            values.backward(self.v.view(-1)[self.voxels])
        else:
            drawn = torch.randint(len(self.points), (self.count,), device=self.v.device)
            weights = self.v.view(-1)[self.voxels[drawn]] * (len(self.points) / self.count)
            self.network(self.points[drawn]).view(-1).backward(weights)
        self.optimizer.step()
        return loss.item()

    def require_working(self) -> None:
        """Take a step, and raise if LEAP left zeros: on a GPU it reports no failure."""
        self.step()
        if not (self.z.any() and self.v.any()):
            raise RuntimeError("LEAP computed only zeros; it may have printed why")

    def volume(self) -> Tensor:
        """The model on the grid, as `[z, y, x]` or `[y, x]`."""
        self._evaluate()
        return _reversed(self.x).clone(memory_format=torch.contiguous_format)

    @torch.no_grad()
    def _evaluate(self) -> None:
        for begin in range(0, len(self.points), self.chunk):
            begin = min(begin, len(self.points) - self.chunk)  # one shape, so one compiled graph
            part = slice(begin, begin + self.chunk)
            self.x.view(-1)[self.voxels[part]] = self.network(self.points[part]).view(-1)


def _reversed(volume: Tensor) -> Tensor:
    return volume.permute(*reversed(range(volume.ndim)))
