"""What the layer knows of a prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.twins.differences import Differences


@dataclass(frozen=True, eq=False)
class Blocks:
    """Boxes of voxels cut from the volume, in array order. A prior's `terms` gets them.

    The volume is 0 outside the field of view, and beyond the grid its outermost voxels repeat.
    """

    values: Tensor  # [blocks, channels, *sides]
    inside: Tensor  # [blocks, 1, *sides] bool: whether a voxel is in the field of view
    spacing: tuple[float, ...]  # in mm

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes of `values`: (2, 3) or (2, 3, 4)."""
        return tuple(range(2, self.values.ndim))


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
