"""What a solver is given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry, Grid
from ..geometry.extent import is_upright
from ..layer.ranks import Ranks
from ..losses.ramp import angular_nyquist
from ..physics.deformation import Deformation
from ..physics.moving import MovingProjector
from ..preparation.selection import spread
from ..projectors.base import BaseProjector
from ..projectors.leap import LeapProjector
from ..projectors.leap_geometry import to_leap
from ..projectors.projector import Projector
from ..scan import Scan, filled_scan
from .settings import Settings
from .units import Units
from .weights import Weighting


@dataclass(frozen=True, eq=False)
class Problem:
    """Line integrals, and the voxels to solve for. By default it is solved on the CPU, alone."""

    geometry: Geometry
    data: Tensor
    grid: Grid
    settings: Settings = Settings(device="cpu")  # noqa: RUF009
    ranks: Ranks = Ranks()  # noqa: RUF009
    units: Units = Units()  # noqa: RUF009
    weighting: Weighting | None = None  # of weighted least squares
    root_weights: Tensor | None = None  # which it comes to
    lent: bool = False  # whether the caller holds the data, even where the solver lets go of it
    mask: Tensor | None = None  # the readings that count; the others are interpolated
    blur: float = 0.0  # the variance of the blur that the data term gives the data, in pixels²
    # Of a part of a scan, whose `grid` holds all that its data still show. The `overview` is coarse
    # images in mm⁻¹, whose sum is a start. With weights, `outside` is what was taken from the data.
    overview: tuple[tuple[Tensor, Grid], ...] | None = None
    outside: Tensor | None = None
    share: float = 1.0  # of the voxels of a job in slabs
    times: np.ndarray | None = None  # of the views
    period: float | None = None
    motion: Deformation | None = None  # under which the voxels are a template

    @classmethod
    def of(cls, scan: Scan, grid: Grid, settings: Settings, **more: Any) -> "Problem":
        more |= {"mask": scan.mask, "times": scan.times, "period": scan.period}
        return cls(scan.geometry, scan.projections, grid, settings, **more)

    @property
    def scan(self) -> Scan:
        return filled_scan(self.data, self.geometry, self.mask)

    @property
    def on_device(self) -> bool:
        """Whether the data take memory where the solver runs."""
        return self.settings.torch_device().type == "cpu" or self.data.is_cuda

    @property
    def is_part(self) -> bool:
        return self.overview is not None

    @property
    def knee(self) -> float:
        """The angular Nyquist frequency. A part may be far taller than it is wide."""
        views, *detector = self.geometry.shape
        narrow = self.is_part and is_upright(self.geometry)
        return angular_nyquist((views, *(detector[-1:] if narrow else detector)))

    def projector(self) -> BaseProjector:
        if self.motion and self.times is not None:
            return MovingProjector(self.geometry, self.grid, self.motion, self.times)
        if self.settings.projector == "leap":
            return LeapProjector(to_leap(self.geometry, self.grid))
        return Projector(self.geometry, self.grid)

    def select(self, views: np.ndarray) -> "Problem":
        times = None if self.times is None else self.times[views]
        return replace(self.part(views, self.geometry.select(views)), times=times)

    def part(self, index: Any, geometry: Geometry) -> "Problem":
        """The readings at this `index`, whose geometry that is."""
        arrays = {name: getattr(self, name) for name in ("data", "root_weights", "mask", "outside")}
        own = {name: x[index] for name, x in arrays.items() if x is not None}
        return replace(self, geometry=geometry, **own)

    def thinned(self, most_views: int) -> "Problem":
        total = self.geometry.num_views
        return self if total <= most_views else self.select(spread(most_views, total))

    def trial_device(self) -> torch.device:
        """Ranks must plan alike, and only the CPU's sums are the same every time."""
        return self.settings.torch_device() if self.ranks.size == 1 else torch.device("cpu")

    def for_trial(self, grid: Grid, device: torch.device | None = None) -> "Problem":
        """On `grid`, alone and with the usual settings; by default on the `trial_device`."""
        device = device or self.trial_device()
        data, mask = self.data.to(device).float(), self.mask
        mask = None if mask is None else mask.to(device)
        settings = Settings(device=str(device))
        return replace(self, data=data, mask=mask, grid=grid, settings=settings, ranks=Ranks())
