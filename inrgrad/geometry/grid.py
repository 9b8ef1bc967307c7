"""The voxel grid and its field of view."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import torch

from .. import checks
from ..checks import Array, Numbers
from .runs import Runs


@dataclass(frozen=True, init=False, eq=False)
class Grid:
    """A regular grid of shape `[y, x]` or `[z, y, x]`.

    `spacing` and `center` are in mm: one number, or one per axis in array order. `fov` picks the
    voxels that count: `"cylinder"` for the inscribed circle at every height, `None` for all, or a
    boolean mask of the grid's shape.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    center: tuple[float, ...]
    fov: Literal["cylinder"] | torch.Tensor | None = field(repr=False)

    def __init__(
        self,
        shape: Sequence[int],
        spacing: Numbers,
        center: Numbers = 0.0,
        fov: Literal["cylinder"] | torch.Tensor | np.ndarray | None = "cylinder",
    ) -> None:
        checks.require_constant("a Grid", spacing=spacing, center=center)
        sizes = checks.sizes("shape", shape)
        if len(sizes) not in (2, 3):
            raise ValueError(f"a grid's shape must be (y, x) or (z, y, x), got {shape}")
        spacings = checks.per_axis("spacing", spacing, len(sizes), positive=True)
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", spacings)
        object.__setattr__(self, "center", checks.per_axis("center", center, len(sizes)))
        object.__setattr__(self, "fov", _checked_fov(fov, sizes))
        innermost = [(size + 1) % 2 / 2 for size in sizes[-2:]]
        if isinstance(self.fov, str) and not self._inside_circle(*innermost):
            raise ValueError(
                f"the field of view is empty: no voxel centre of shape {sizes} at spacing "
                f"{spacings} lies in the inscribed cylinder; pass fov=None"
            )

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each side in mm, in array order."""
        return tuple(size * step for size, step in zip(self.shape, self.spacing, strict=True))

    def positions(self) -> tuple[Array, ...]:
        """The voxel centres along each axis in mm, in array order."""
        return tuple(
            (np.arange(size) - (size - 1) / 2) * step + middle
            for size, step, middle in zip(self.shape, self.spacing, self.center, strict=True)
        )

    def mask(self) -> torch.Tensor:
        """The field of view as a boolean tensor of the grid's shape. Treat it as read-only."""
        if isinstance(self.fov, torch.Tensor):
            return self.fov
        return torch.from_numpy(self._section).expand(self.shape)

    @cached_property
    def runs(self) -> Runs:
        if isinstance(self.fov, torch.Tensor):
            return Runs.from_mask(self.fov.numpy())
        return Runs.from_section(self.shape, self._section)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid) or self._key() != other._key():
            return False
        return not isinstance(self.fov, torch.Tensor) or torch.equal(self.fov, other.mask())

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return self.shape, self.spacing, self.center, type(self.fov)

    @cached_property
    def _section(self) -> np.ndarray:
        if self.fov is None:
            return np.ones(self.shape[-2:], bool)
        y, x = (np.arange(size) - (size - 1) / 2 for size in self.shape[-2:])
        return self._inside_circle(y[:, None], x)

    def _inside_circle(self, y: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
        """Whether the points `y`, `x` voxels from the grid's centre lie in the inscribed circle."""
        radius = min(self.extent[-2:]) / 2 * (1 + 1e-12)
        return np.square(x * self.spacing[-1]) <= radius**2 - np.square(y * self.spacing[-2])


def _checked_fov(fov: object, shape: tuple[int, ...]) -> object:
    if fov is None or (isinstance(fov, str) and fov == "cylinder"):
        return fov
    if not isinstance(fov, torch.Tensor | np.ndarray):
        raise ValueError(f'fov must be "cylinder", None or a boolean mask, got {fov!r}')
    mask = torch.from_numpy(fov.copy()) if isinstance(fov, np.ndarray) else fov.to("cpu", copy=True)
    if mask.dtype != torch.bool or mask.shape != shape:
        raise ValueError(
            f"the fov mask must be boolean with the grid's shape {shape}, "
            f"got {mask.dtype} of shape {tuple(mask.shape)}"
        )
    if not mask.any():
        raise ValueError("the field of view is empty: the fov mask has no voxel set")
    return mask


def compact_mask(grid: Grid) -> torch.Tensor:
    """Its `mask()`, with one slice standing for all where they are alike."""
    mask = grid.mask()
    return mask[:1] if mask.stride(0) == 0 else mask


def voxel_count(grid: Grid) -> int:
    """That of its `runs`, which a wide grid takes a second and much memory to make."""
    mask = compact_mask(grid)
    return int(np.count_nonzero(mask.numpy())) * grid.shape[0] // len(mask)
