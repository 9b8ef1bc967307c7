"""What was learned about a scanner, and what follows from it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..checks import Array
from ..geometry import Geometry
from ..physics import Hardening
from ..physics.alignment import Misalignment, Turntable
from ..preparation.readings import Readings
from ..scan import Scan, filled_scan, timed


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """A correction that was not kept is 0 or `None`. Those of the geometry add to the scan's.

    A pixel reads `view contrast × hardening(line integral) − log(view gain × pixel gain)`.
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

    def __str__(self) -> str:
        lines = []
        if (curve := self.hardening) and curve.offset:
            lines.append(f"air reads {float(curve.offset):.3g}")
        if curve and curve.bends.any():
            top = float(curve.linearised(curve.offset.new_tensor(curve.largest)))
            lines.append(f"hardening: the darkest ray reads {curve.largest:.3g} for {top:.3g}")
        wordings = {
            "the axis is {:+.3g} mm off": self.axis_offset,
            "the detector's centre is {:+.2f} pixels off": self.det_center,
            "the axis is rolled by {:+.3f} degrees": self.roll_deg,
            "the axis is tilted by {:+.3f} degrees": self.tilt_deg,
            "the stage wobbles by {:.3g} mm rms": _rms(self.shifts),
            "the angles are off by {:.3f} degrees rms": _rms(self.angles_deg),
            "the source is {:.2%} rms off the flat field": _rms(self.view_gains, 1),
            "the views' contrast drifts by {:.2%} rms": _rms(self.view_contrasts, 1),
            "the pixels' gains differ by {:.2%} rms": _rms(self.pixel_gains, 1),
        }
        lines += [wording.format(value) for wording, value in wordings.items() if value]
        for label, mu in enumerate(self.attenuations, 1):
            lines.append(f"material {label} attenuates {mu:.4g} /mm")
        return "\n".join(lines) or "no correction predicts held-out measurements better"


def no_findings(geometry: Geometry) -> Calibration:
    return Calibration(_sources=torch.tensor(geometry.poses().source, device="cpu"))


def corrected(scan: Scan, found: Calibration) -> Scan:
    """The line integrals of the scan that was calibrated, in their true geometry."""
    data, faults = scan.projections, _readings(found, scan.geometry)
    if found.hardening or faults[0].any() or (faults[1] != 1).any() or faults[2].any():
        data = _undone(data, found.hardening, *faults)
    true = filled_scan(data, true_geometry(scan.geometry, found), scan.mask)
    return timed(true, scan.times, scan.period)


def corrected_readings(readings: Readings, found: Calibration) -> Readings:
    """As `corrected`, but for the sketch."""
    offsets, contrasts, pixels = _readings(found, readings.geometry)

    def fetch(views: np.ndarray, rows: range) -> tuple[Tensor, Tensor | None]:
        (data, mask), own = readings.fetch(views, rows), slice(rows.start, rows.stop)
        faults = offsets[views], contrasts[views], pixels[own] if pixels.ndim == 2 else pixels
        return _undone(data, found.hardening, *faults), mask

    return replace(readings, geometry=true_geometry(readings.geometry, found), fetch=fetch)


def _undone(
    images: Tensor, curve: Hardening | None, offsets: Tensor, contrasts: Tensor, pixels: Tensor
) -> Tensor:
    data, pixels = torch.empty_like(images, dtype=torch.float32), pixels.to(images.device)
    curve = curve and copy.deepcopy(curve).to(data.device)
    for view, image in enumerate(images):
        image = (image - pixels - float(offsets[view])) / float(contrasts[view])
        data[view] = curve.linearised(image) if curve else image
    return data


def true_geometry(geometry: Geometry, found: Calibration) -> Geometry:
    """For any views of the scanner."""
    turntable, parts = Turntable(geometry), {}
    for name in Misalignment._fields:
        if isinstance(value := getattr(found, name), Tensor):
            parts[name] = _in_views(geometry, found, value.double())
        elif value:
            parts[name] = torch.tensor(value, dtype=torch.float64, device="cpu")
    if lacking := parts.keys() - turntable.freedoms:
        raise ValueError(
            f"the calibration corrects {', '.join(sorted(lacking))}, which this "
            f"{type(geometry).__name__} cannot have; give a geometry like the scan's"
        )
    return turntable.moved(Misalignment(**parts))


def measure(integrals: Tensor, geometry: Geometry, found: Calibration) -> None:
    """Turn line integrals on the CPU into readings, in place."""
    offsets, contrasts, pixels = _readings(found, geometry)
    for image, offset, contrast in zip(integrals, offsets, contrasts, strict=True):
        image.copy_((found.hardening(image) if found.hardening else image) * contrast)
        image += offset + pixels


def _readings(found: Calibration, geometry: Geometry) -> tuple[Tensor, Tensor, Tensor]:
    """What each view adds, its contrast, and what each pixel adds."""
    pixels, none = torch.zeros((), device="cpu"), torch.zeros(geometry.num_views, device="cpu")
    if found.pixel_gains is not None:
        if (shape := tuple(found.pixel_gains.shape)) != geometry.det_shape:
            raise ValueError(
                f"the calibration has gains for {shape} pixels but the geometry has "
                f"{geometry.det_shape}; give a geometry with the scan's detector"
            )
        pixels = -found.pixel_gains.log()
    gains, contrasts = (
        none if values is None else _in_views(geometry, found, values.log())
        for values in (found.view_gains, found.view_contrasts)
    )
    return -gains, contrasts.exp(), pixels


def _in_views(geometry: Geometry, found: Calibration, values: Tensor) -> Tensor:
    """A view of the scan has its own value. Another gets as much of its neighbours' as those tell
    of each other: all of a slow drift, and none of a jitter."""
    known, wanted = found._sources.numpy(), geometry.poses().source
    if known.shape == wanted.shape and np.allclose(known, wanted):
        return values
    table, tree = values.double().numpy().reshape(len(known), -1), KDTree(known)
    mean, neighbours = table.mean(0), tree.query(known, [2, 3])
    table, (distances, nearest) = table - mean, tree.query(wanted, 2)
    guesses = _between(table, *neighbours)
    trust = ((guesses * table).sum(0) / ((guesses**2).sum(0) + 1e-300)).clip(0, 1)
    own = distances[:, :1] <= 1e-3 * np.median(neighbours[0])
    result = mean + _between(table, distances, nearest) * np.where(own, 1, trust)
    return torch.from_numpy(result).view(-1, *values.shape[1:]).to(values)


def _between(table: Array, distances: Array, nearest: np.ndarray) -> Array:
    weights = 1 / (distances + 1e-12)
    return (weights[..., None] * table[nearest]).sum(1) / weights.sum(1, keepdims=True)


def _rms(values: Tensor | None, about: float = 0) -> float:
    return 0.0 if values is None else float((values - about).square().mean().sqrt())
