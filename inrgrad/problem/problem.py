"""What a solver is given."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..geometry import Geometry, Grid
from ..layer.ranks import Ranks
from ..preparation.selection import spread
from ..projectors.base import BaseProjector
from ..projectors.leap import LeapProjector
from ..projectors.leap_geometry import to_leap
from ..projectors.projector import Projector
from ..scan import Scan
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

    @property
    def scan(self) -> Scan:
        return Scan(self.data, self.geometry)

    def projector(self) -> BaseProjector:
        if self.settings.projector == "leap":
            return LeapProjector(to_leap(self.geometry, self.grid))
        return Projector(self.geometry, self.grid)

    def select(self, views: np.ndarray) -> "Problem":
        roots = None if self.root_weights is None else self.root_weights[views]
        geometry = self.geometry.select(views)
        return replace(self, geometry=geometry, data=self.data[views], root_weights=roots)

    def thinned(self, most_views: int) -> "Problem":
        total = self.geometry.num_views
        return self if total <= most_views else self.select(spread(most_views, total))

    def on_cpu(self, grid: Grid) -> "Problem":
        """For a trial run on `grid`, which every rank and device then repeats alike."""
        return replace(
            self, data=self.data.cpu().float(), grid=grid, settings=Problem.settings, ranks=Ranks()
        )
