"""Measured data with its geometry."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from . import checks
from .checks import Views
from .geometry import Geometry
from .geometry.beams import require_geometry


@dataclass(frozen=True, init=False, eq=False)
class Scan:
    """Line integrals, `[view, col]` or `[view, row, col]`, and the geometry they were taken in.

    Both keep any gradient that they carry. `mask` is true for the readings that count, and is
    broadcast to the projections. The others may hold anything, and are replaced by interpolation.
    `times` has one for each view, in any unit. With a `period` in that unit, the motion repeats.
    """

    projections: Tensor = field(repr=False)
    geometry: Geometry
    mask: Tensor | None = field(default=None, repr=False)  # `None` if every reading counts
    times: np.ndarray | None = field(default=None, repr=False)
    period: float | None = field(default=None, repr=False)
    _of_patient = False  # whether x, y and z point to a patient's left, back and head

    def __init__(
        self,
        projections: Tensor | np.ndarray,
        geometry: Geometry,
        mask: Tensor | np.ndarray | None = None,
        times: Tensor | np.ndarray | Sequence[float] | None = None,
        period: float | None = None,
    ) -> None:
        require_geometry(geometry)
        data = checks.float_tensor("projections", projections)
        checks.require_projection_shape(data.shape, geometry.shape)
        if data.ndim != geometry.ndim:
            raise ValueError(
                f"projections have shape {tuple(data.shape)} but the geometry's are "
                f"{geometry.shape}; a Scan holds one set of projections"
            )
        counted = _checked_mask(mask, data)
        data = data if counted is None else data.where(counted, 0)
        checks.require_finite("projections", data)
        if counted is not None:
            interpolate_(data.data, counted)
        vars(self).update(projections=data, geometry=geometry, mask=counted)
        vars(self).update(
            times=checked_times(times, period, len(data)), period=period and float(period)
        )

    def select(self, views: Views) -> "Scan":
        """The scan of these views alone."""
        picked = checks.view_indices(views, self.geometry.num_views)
        mask = None if self.mask is None else self.mask[picked]
        times = None if self.times is None else self.times[np.asarray(picked.cpu())]
        other = Scan(
            self.projections[picked], self.geometry.select(picked), mask, times, self.period
        )
        vars(other)["_of_patient"] = self._of_patient
        return other

    def detach(self) -> "Scan":
        """The scan as it is now, with no gradient in its projections or its geometry."""
        other = copy.copy(self)
        vars(other).update(projections=self.projections.detach(), geometry=self.geometry.detach())
        return other


def filled_scan(
    projections: Tensor, geometry: Geometry, mask: Tensor | None, of_patient: bool = False
) -> Scan:
    """Of projections that are interpolated already. It makes no copy of them."""
    scan = Scan(projections, geometry)
    vars(scan).update(mask=mask, _of_patient=of_patient)
    return scan


def timed(scan: Scan, times: np.ndarray | None, period: float | None) -> Scan:
    other = copy.copy(scan)
    vars(other).update(times=times, period=period)
    return other


def checked_times(times: object, period: float | None, views: int) -> np.ndarray | None:
    if period is not None:
        checks.number("period", period, positive=True)
    if times is None and period is not None:
        raise ValueError("period is in the unit of times, so give those too; for phases it is 1")
    if times is None:
        return None
    try:
        values = np.array(times.detach().cpu() if isinstance(times, Tensor) else times, float)
    except (TypeError, ValueError):
        raise TypeError(f"times must be numbers, one for each view, got {times!r}") from None
    if values.shape != (views,):
        raise ValueError(f"times has shape {values.shape}, but there are {views} views")
    if not np.isfinite(values).all():
        raise ValueError(f"the time of view {np.isfinite(values).argmin()} is NaN or infinite")
    return values


def copied_views(scan: Scan, views: np.ndarray, device: torch.device) -> Scan:
    """In float32."""
    mask = None if scan.mask is None else scan.mask[views].to(device)
    data = scan.projections[views].to(device).float()
    times = None if scan.times is None else scan.times[views]
    return timed(filled_scan(data, scan.geometry.select(views), mask), times, scan.period)


def interpolate_(data: Tensor, mask: Tensor) -> None:
    """Replace what is not in the `mask`: along a row, failing that a column, failing that the
    views. Beyond the last reading that counts, its value repeats."""
    for view in (~mask.flatten(1).all(1)).nonzero()[:, 0].tolist():
        image, known = data[view], mask[view]
        _along_last(image, known)
        if image.ndim == 2 and not (rows := known.any(1)).all():
            _along_last(image.T, rows.expand(image.T.shape))
    if not (views := mask.flatten(1).any(1)).all():
        for line in data.unbind(1) if data.ndim == 3 else [data]:
            _along_last(line.T, views.expand(line.T.shape))


def _along_last(values: Tensor, known: Tensor) -> None:
    values, known = torch.atleast_2d(values, known)
    lines, size = (known.any(1) & ~known.all(1)).nonzero()[:, 0], known.shape[1]
    some, known, at = values[lines], known[lines], torch.arange(size, device=known.device)
    before = at.where(known, -1).cummax(1).values
    after = at.where(known, size).flip(1).cummin(1).values.flip(1)
    before, after = before.where(before >= 0, after), after.where(after < size, before)
    shares = ((at - before) * (after > before) / (after - before).clamp(min=1)).to(some)
    values[lines] = some.gather(1, before).lerp(some.gather(1, after), shares)


def _checked_mask(mask: object, data: Tensor) -> Tensor | None:
    if mask is None:
        return None
    if not isinstance(mask, Tensor | np.ndarray | list | tuple):
        raise TypeError(f"mask must be a boolean tensor or array, got {type(mask).__name__}")
    given = (
        mask.detach() if isinstance(mask, Tensor) else checks.float_tensor("mask", np.array(mask))
    )
    if given.dtype != torch.bool and not ((given == 0) | (given == 1)).all():
        raise ValueError("mask must be true or 1 where a reading counts, and else false or 0")
    try:
        whole = given.to(data.device, torch.bool, copy=True).expand(data.shape)
    except RuntimeError:
        raise ValueError(
            f"mask has shape {tuple(given.shape)}, which does not broadcast to the projections' "
            f"{tuple(data.shape)}; one value for each view has the shape "
            f"{(len(data), *[1] * (data.ndim - 1))}"
        ) from None
    if not given.any():
        raise ValueError("mask leaves no reading; it must be true for those that count")
    return None if given.all() else whole
