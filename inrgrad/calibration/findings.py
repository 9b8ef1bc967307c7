"""What was learned about a scanner, and what follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..geometry import Geometry
from ..physics import Hardening
from ..physics.alignment import Misalignment, Stage
from ..scan import Scan


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """A correction that was not kept is 0 or `None`. Those of the geometry add to the scan's.

    A pixel reads `contrast × hardening(line integral) − log(pixel gain × view gain)`.
    """

    hardening: Hardening | None = None
    axis_offset: float = 0.0  # mm
    det_center: float = 0.0  # pixels
    roll_deg: float = 0.0
    tilt_deg: float = 0.0
    shifts: Tensor | None = None  # [views, ndim]: across the rays, to the source and up, in mm
    angles_deg: Tensor | None = None  # [views]
    view_gains: Tensor | None = None  # [views]
    view_contrasts: Tensor | None = None  # [views]
    pixel_gains: Tensor | None = None  # det_shape
    attenuations: tuple[float, ...] = ()  # of the materials, in 1/mm
    held_out: Mapping[str, float] = field(default_factory=dict)  # error with each, over without
    _sources: Tensor = field(repr=False)  # [views, 3], by which the scan's views are known

    def _corrected(self, scan: Scan) -> Scan:
        """The line integrals of the scan that was calibrated, in their true geometry."""
        geometry, data = scan.geometry, scan.projections
        offsets, contrasts, pixels = self._readings(geometry)
        if self.hardening or offsets.any() or (contrasts != 1).any() or pixels.any():
            data, pixels = torch.empty_like(data), pixels.to(data)
            with torch.no_grad():
                for view, image in enumerate(scan.projections):
                    image = (image - pixels - float(offsets[view])) / float(contrasts[view])
                    data[view] = self._curve_on(data).linearised(image) if self.hardening else image
        return Scan(data, self._moved(geometry))

    def _measured(self, integrals: Tensor, geometry: Geometry) -> Tensor:
        """In place, on the CPU."""
        offsets, contrasts, pixels = self._readings(geometry)
        with torch.no_grad():
            for image, offset, contrast in zip(integrals, offsets, contrasts, strict=True):
                bent = self.hardening(image) if self.hardening else image
                image.copy_(bent * contrast + offset + pixels)
        return integrals

    def _moved(self, geometry: Geometry) -> Geometry:
        stage, parts = Stage(geometry), {}
        for name in Misalignment._fields:
            if isinstance(value := getattr(self, name), Tensor):
                parts[name] = self._at(geometry, value.double())
            elif value:
                parts[name] = torch.tensor(value, dtype=torch.float64)
        if lacking := parts.keys() - stage.freedoms:
            raise ValueError(
                f"the calibration corrects {', '.join(sorted(lacking))}, which this "
                f"{type(geometry).__name__} cannot have; give a geometry like the scan's"
            )
        return stage.moved(Misalignment(**parts))

    def _readings(self, geometry: Geometry) -> tuple[Tensor, Tensor, Tensor]:
        """What each view adds, its contrast, and what each pixel adds."""
        pixels, none = torch.zeros(()), torch.zeros(geometry.num_views)
        if self.pixel_gains is not None:
            if (shape := tuple(self.pixel_gains.shape)) != geometry.det_shape:
                raise ValueError(
                    f"the calibration has gains for {shape} pixels but the geometry has "
                    f"{geometry.det_shape}; give a geometry with the scan's detector"
                )
            pixels = -self.pixel_gains.log()
        gains, contrasts = (
            none if values is None else self._at(geometry, values.log())
            for values in (self.view_gains, self.view_contrasts)
        )
        return -gains, contrasts.exp(), pixels

    def _curve_on(self, like: Tensor) -> Hardening:
        import copy
        return copy.deepcopy(self.hardening).to(like.device)

    def _at(self, geometry: Geometry, values: Tensor) -> Tensor:
        """A view of the scan has its own value. Another has as much of its neighbours' as those
        tell of each other: all of a slow drift, and none of a jitter."""
        known, wanted = self._sources.numpy(), geometry.poses().source
        if known.shape == wanted.shape and np.allclose(known, wanted):
            return values
        table, tree = values.double().numpy().reshape(len(known), -1), KDTree(known)
        mean, spacing = table.mean(0), tree.query(known, [2, 3])
        table, (distances, nearest) = table - mean, tree.query(wanted, 2)
        guesses = _between(table, *spacing)
        trust = ((guesses * table).sum(0) / ((guesses**2).sum(0) + 1e-300)).clip(0, 1)
        own = distances[:, :1] <= 1e-3 * np.median(spacing[0])
        result = mean + _between(table, distances, nearest) * np.where(own, 1, trust)
        return torch.from_numpy(result).view(-1, *values.shape[1:]).to(values)


def _between(table, distances, nearest):
    weights = 1 / (distances + 1e-12)
    return (weights[..., None] * table[nearest]).sum(1) / weights.sum(1, keepdims=True)
