"""Measured data with its geometry."""

from dataclasses import dataclass, field

import numpy as np
import torch

from . import checks
from .checks import Views
from .geometry import Geometry
from .geometry.beams import require_geometry


@dataclass(frozen=True, init=False, eq=False)
class Scan:
    """Line integrals, `[view, col]` or `[view, row, col]`, and the geometry they were taken in.

    Both keep any gradient that they carry.
    """

    projections: torch.Tensor = field(repr=False)
    geometry: Geometry

    def __init__(self, projections: torch.Tensor | np.ndarray, geometry: Geometry) -> None:
        require_geometry(geometry)
        data = checks.float_tensor("projections", projections)
        checks.require_projection_shape(data.shape, geometry.shape)
        if data.ndim != geometry.ndim:
            raise ValueError(
                f"projections have shape {tuple(data.shape)} but the geometry's are "
                f"{geometry.shape}; a Scan holds one set of projections"
            )
        checks.require_finite("projections", data)
        object.__setattr__(self, "projections", data)
        object.__setattr__(self, "geometry", geometry)

    def select(self, views: Views) -> "Scan":
        """The scan of these views alone."""
        picked = checks.view_indices(views, self.geometry.num_views)
        return Scan(self.projections[picked], self.geometry.select(picked))

    def detach(self) -> "Scan":
        """The scan as it is now, with no gradient in its projections or its geometry."""
        return Scan(self.projections.detach(), self.geometry.detach())
