"""What the layer knows of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import checks
from ..geometry import Grid
from ..kernels.twins.differences import Differences


def spread(lines: Sequence[Tensor]) -> list[Tensor]:
    """Each axis's `[count, side]` values, shaped to broadcast to `[count, *sides]`."""
    ones = [1] * len(lines)
    return [line.view(len(line), *ones[:i], -1, *ones[i + 1 :]) for i, line in enumerate(lines)]


@dataclass(frozen=True, eq=False)
class Blocks:
    """Boxes of voxels cut from the volume, in array order. A prior's `terms` gets them.

    The volume is 0 outside the field of view, and beyond the grid its outermost voxels repeat.
    """

    values: Tensor  # [blocks, channels, *sides]
    inside: Tensor  # [blocks, 1, *sides] bool: whether a voxel is in the field of view
    spacing: tuple[float, ...]  # in mm
    outputs: Tensor | None = None  # [blocks, outputs, *sides]: what else the INR returns
    positions: tuple[Tensor, ...] = ()  # along each axis, the [blocks, side] centres in mm
    grid: Grid | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes of `values`: (2, 3) or (2, 3, 4)."""
        return tuple(range(2, self.values.ndim))

    @property
    def points(self) -> Tensor:
        """`[blocks, ndim, *sides]`: the voxels' centres as (x, y) or (x, y, z), in mm."""
        return torch.stack(torch.broadcast_tensors(*spread(self.positions))[::-1], 1)

    def crop(self, volume: Tensor, grid: Grid | None = None) -> Tensor:
        """The same boxes of another volume, `[blocks, 1, *sides]`, by its nearest voxels.

        It lies on `grid`, by default that of the layer.
        """
        grid = grid or self.grid or Grid(volume.shape, self.spacing)
        if volume.shape != grid.shape:
            raise ValueError(
                f"the volume to crop has shape {tuple(volume.shape)} but the voxels have "
                f"{grid.shape}; pass its own grid too, as blocks.crop(volume, grid)"
            )
        axes = zip(self.positions, grid.center, grid.spacing, grid.shape, strict=True)
        places = [((at - mid) / step + n / 2).long().clamp(0, n - 1) for at, mid, step, n in axes]
        found = volume[tuple(place.to(volume.device) for place in spread(places))]
        return found[:, None].to(self.values.device)


class Prior(ABC):
    """A sum over the field of view of one term a voxel, each a function of the voxels around it.

    A subclass sets `reach`, the most voxels along any axis between a term and a value that it
    depends on, and defines `terms`.
    """

    reach: int

    @abstractmethod
    def terms(self, blocks: Blocks) -> Tensor:
        """Each voxel's term, `[blocks, ..., *sides]`, by differentiable torch operations.

        Terms within `reach` of a block's faces are not used, and may be left out, as a convolution
        without padding does. Any axes in between are summed.
        """

    def __mul__(self, weight: float) -> "Prior":
        if isinstance(weight, Tensor) and weight.requires_grad:
            raise TypeError("a prior's weight is a number; multiply by a learned one in its terms")
        return Weighted(self, checks.number("a prior's weight", weight))

    __rmul__ = __mul__


@dataclass(frozen=True)
class Weighted(Prior):
    prior: Prior
    weight: float

    @property
    def reach(self) -> int:  # type: ignore[override]
        return self.prior.reach

    def terms(self, blocks: Blocks) -> Tensor:
        return self.weight * self.prior.terms(blocks)


class DifferencePrior(Prior):
    """A potential of the size of the forward differences, which has kernels for single voxels.

    Differences are per step of the finest spacing, and one that leaves the field of view is 0.
    """

    reach = 1

    @abstractmethod
    def _potential(self, squares: Tensor) -> Tensor:
        """Of the sum of a voxel's squared differences."""

    @abstractmethod
    def _stiffness(self, squares: Tensor) -> Tensor:
        """Twice the derivative of `_potential`. It may overwrite `squares`."""

    def terms(self, blocks: Blocks) -> Tensor:
        x, inside = blocks.values, blocks.inside
        squares = torch.zeros_like(x)
        for axis, step in zip(blocks.axes, blocks.spacing, strict=True):
            difference = (x.roll(-1, axis) - x).where(inside & inside.roll(-1, axis), 0)
            squares = squares + (difference * (min(blocks.spacing) / step)).square()
        return self._potential(squares)

    def _gradient(self, differences: Differences) -> Tensor:
        """The derivative of the whole sum by each voxel."""
        return self._stiffness(differences.squares).mul_(differences.slopes).sum(0)
