"""An object that deforms: a template T, read through a smooth displacement u.

    μ(x, t) = det(I + ∇u)^γ  (T + Δ σ((t − τ) / w)) (x + u(x, t))

u is a cubic B-spline in space and in time. The determinant keeps the mass, if γ is 1. Δ is a sparse
change that no displacement explains, which sets in at the time τ(x), within about w.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..checks import Array
from ..geometry import Grid
from ..kernels.splines import Spline, along_axes

_INVERSIONS = 12  # steps of a fixed point, each of which shrinks the error by the strain


def spline_weights(places: Array, knots: int, periodic: bool = False) -> Tensor:
    """`[places, knots]`, for places from 0 to 1."""
    cells = knots if periodic else knots - 3
    at = (places % 1 if periodic else places.clip(0, 1)) * cells
    first = np.minimum(at.astype(int), cells - 1)
    f = at - first
    shares = (1 - f) ** 3, 3 * f**3 - 6 * f**2 + 4, 3 * (f + f**2 - f**3) + 1, f**3
    weights = np.zeros((len(at), knots), np.float32)
    for offset, share in enumerate(shares):
        np.add.at(weights, (np.arange(len(at)), (first + offset) % knots), share / 6)
    return torch.from_numpy(weights)


class Deformation:
    """Its splines span the `box`, and the times from `start` over the `duration`.

    `knots` are `[times, axes, *sides]` in mm, in array order. The change has its `amount` in mm⁻¹
    on the voxels of the box, and its `onset` is a lattice of shares of the duration.
    """

    TENSORS = "knots", "power", "amount", "onset", "width"

    def __init__(self, box: Grid, start: float, duration: float, periodic: bool) -> None:
        self.box, self.start, self.duration, self.periodic = box, start, duration, periodic
        self.knots, self.power = torch.zeros(0), torch.ones(())
        self.amount, self.onset, self.width = torch.zeros(0), torch.zeros(0), torch.ones(())

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.TENSORS}

    def with_tensors(self, **tensors: Tensor) -> "Deformation":
        other = Deformation(self.box, self.start, self.duration, self.periodic)
        vars(other).update(self.tensors() | tensors)
        return other

    def shares(self, times: Any) -> Array:
        """Of the duration."""
        shares = (np.asarray(times, float) - self.start) / self.duration
        return shares % 1 if self.periodic else shares

    def at(self, shares: Array) -> Tensor:
        """The knots at these times, `[times, axes, *sides]`."""
        weights = spline_weights(shares, len(self.knots), self.periodic).to(self.knots)
        return (weights @ self.knots.flatten(1)).view(-1, *self.knots.shape[1:])

    def sampling(self, shares: Array, grid: Grid, like: Tensor) -> tuple[Tensor, Tensor]:
        """Where each voxel reads a template on the same `grid`, as a `Spline` takes it; and the
        factor on what it reads. Both begin with an axis for the times."""
        moves, ndim = self.at(shares).to(like), grid.ndim
        steps = [
            extent / (size - 3)
            for extent, size in zip(self.box.extent, moves.shape[2:], strict=True)
        ]
        strain = torch.stack(torch.gradient(moves, spacing=steps, dim=list(range(2, 2 + ndim))), -1)
        ratio = _determinant(strain.movedim(1, -2) + torch.eye(ndim).to(like))
        factors = (ratio.clamp(min=0.05).log() * self.power.to(like)).exp()
        places = [
            self.box.center[axis] - grid.center[axis] + step * (torch.arange(size) - (size - 1) / 2)
            for axis, (step, size) in enumerate(zip(steps, moves.shape[2:], strict=True))
        ]
        read = moves + torch.stack(torch.meshgrid(*places, indexing="ij")).to(like)
        sizes, spacing = (
            like.new_tensor(x).view(-1, *[1] * ndim) for x in (grid.shape, grid.spacing)
        )
        read = read / spacing + (sizes - 1) / 2
        matrices = _bases(self.box, tuple(moves.shape[2:]), replace(grid, fov=None))
        return along_axes(read, matrices), along_axes(factors, matrices)

    def warped(self, templates: Tensor, shares: Array, grid: Grid) -> Tensor:
        """`[times, *grid.shape]`, from one template or from one for each time."""
        places, factors = self.sampling(shares, grid, templates)
        spline = Spline(grid.shape)
        coefficients = spline.coefficients(templates).expand(len(shares), *[-1] * grid.ndim)
        return torch.stack(list(map(spline.read, coefficients, places))) * factors

    def change(self, shares: Array, grid: Grid) -> Tensor | None:
        """What is added to a template on `grid`, which spans the box, at these times."""
        if not self.amount.numel():
            return None
        amount, onset = (resized_to(x, grid.shape) for x in (self.amount, self.onset))
        times = amount.new_tensor(shares).view(-1, *[1] * grid.ndim)
        return amount * ((times - onset) / self.width).sigmoid()

    def displacement(self, share: float, first: float, grid: Grid) -> Tensor:
        """`[*grid.shape, axes]` in mm: how far what was in each voxel at `first` has moved."""
        fine = [4 * size for size in self.knots.shape[2:]]
        lattice = Grid(fine, np.divide(self.box.extent, fine), self.box.center, None)
        matrices = _bases(self.box, tuple(self.knots.shape[2:]), lattice)
        fields = along_axes(self.at(np.array([first, share])).cpu(), matrices)
        axes = (torch.from_numpy(at).float() for at in grid.positions())
        points = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
        center, half = torch.tensor(self.box.center), torch.tensor(self.box.extent) / 2

        def field(index: int, at: Tensor) -> Tensor:
            places = ((at - center) / half).flip(-1).float()[None]
            read = functional.grid_sample(fields[index, None], places, "bilinear", "border", False)
            return read[0].movedim(0, -1)

        before, moved = field(0, points), torch.zeros_like(points)
        for _ in range(_INVERSIONS):
            moved = before - field(1, points + moved)
        return moved


def resized_to(x: Tensor, shape: Sequence[int]) -> Tensor:
    if x.shape == tuple(shape):
        return x
    mode = "bilinear" if x.ndim == 2 else "trilinear"
    return functional.interpolate(x[None, None], tuple(shape), mode=mode)[0, 0]


@lru_cache(16)
def _bases(box: Grid, knots: tuple[int, ...], grid: Grid) -> tuple[Tensor, ...]:
    axes = zip(grid.positions(), box.center, box.extent, knots, strict=True)
    with torch.inference_mode(False):
        return tuple(spline_weights((at - middle) / side + 0.5, n) for at, middle, side, n in axes)


def _determinant(m: Tensor) -> Tensor:
    """Written out, since torch's own has no gradient where a matrix is singular."""
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return (torch.linalg.cross(m[..., 0, :], m[..., 1, :]) * m[..., 2, :]).sum(-1)
