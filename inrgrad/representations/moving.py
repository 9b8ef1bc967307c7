"""A template of voxels under a deformation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..io.output.results import Moved
from ..physics.deformation import Deformation
from ..physics.moving import MovingProjector
from ..projectors.projector import Projector
from .voxels import Voxels


class MovingVoxels(Voxels):
    """`values` are the template. With no time given, it shows the object at the first view's."""

    def __init__(self, grid: Grid, support: Grid, scale: float, motion: Deformation) -> None:
        super().__init__(grid, support, scale)
        self.motion = motion

    @classmethod
    def stored(
        cls, grid: Grid, support: Grid, described: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> "MovingVoxels":
        """Before its `values` are loaded."""
        box = Grid(support.shape, support.spacing, support.center, None)
        tensors = {name: state[f"motion.{name}"] for name in Deformation.TENSORS}
        motion = Deformation(box, **described["motion"]).with_tensors(**tensors)
        return cls(grid, support, described["scale"], motion)

    def share(self, time: float) -> float:
        """Of the motion's duration. Raises for a time at which the scan did not look."""
        motion = self.motion
        if not -1e-6 <= (share := float(motion.shares(time))) <= 1 + 1e-6:
            raise ValueError(
                f"time is {time:g}, but the scan runs from {motion.start:g} to "
                f"{motion.start + motion.duration:g}"
            )
        return share

    def at(self, time: float) -> Voxels:
        shares, template = np.array([self.share(time)]), self.values
        if (change := self.motion.change(shares, self.support)) is not None:
            template = (template + change[0].to(template) / self.scale).relu_()
        values = self.motion.warped(template, shares, self.support)[0].relu_()
        return Voxels(self.grid, self.support, self.scale, values)

    def slabs(self, grid: Grid) -> Iterator[tuple[int, Tensor]]:
        return self.at(self.motion.start).slabs(grid)

    def most_moved(self, grid: Grid) -> Moved:
        """The upright central section, at the time at which it is most unlike the first."""
        shape = (grid.shape[0], 1, grid.shape[2]) if grid.ndim == 3 else grid.shape
        cut, shares = Grid(shape, grid.spacing, grid.center, None), np.linspace(0, 1, 7)
        times = self.motion.start + self.motion.duration * shares
        images = [
            torch.cat([x for _, x in self.at(time).slabs(cut)]).view(shape[0], -1) for time in times
        ]
        index = int(np.argmax([float((image - images[0]).square().sum()) for image in images]))
        moves = self.motion.displacement(shares[index], 0.0, cut).view(shape[0], -1, grid.ndim)
        return Moved(float(times[index]), images[index].numpy(), moves[..., [0, -1]].numpy())

    def project(self, projector: Projector, times: np.ndarray | None = None) -> Tensor:
        """By default the views are evenly spread over the duration."""
        motion, views = self.motion, projector.geometry.num_views
        times = motion.start + np.linspace(0, motion.duration, views) if times is None else times
        for time in times.min(), times.max():
            self.share(time)
        moving = MovingProjector(projector.geometry, self.support, motion, times)
        return moving(self.values).mul_(self.scale).add_(moving.of_change(self.values)).cpu()

    def description(self) -> dict[str, Any]:
        timing = {name: getattr(self.motion, name) for name in ("start", "duration", "periodic")}
        return super().description() | {"motion": timing}

    def stored_state(self) -> dict[str, Tensor]:
        tensors = self.motion.tensors()
        return super().stored_state() | {f"motion.{name}": x for name, x in tensors.items()}
