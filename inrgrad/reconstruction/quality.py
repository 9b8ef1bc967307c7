"""How far to trust a reconstruction."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.extent import default_grid
from ..preparation.coverage import truncation
from ..preparation.noise import measured, noise_level
from ..preparation.selection import spread
from ..problem.data_term import blurred
from ..scan import Scan, copied_views
from .flow import shows_motion
from .trials import Findings

_READINGS = 1 << 21  # at most, of the views that the misfit is taken on; but four views at least
# A misfit is poor above both. Voxels miss a clean scan by many times its noise, but by under 2%.
_POOR_MISFIT, _POOR_SHARE = 3.0, 0.05
_UNDECIDED = 0.17  # undersampled lattices have over 0.2, and other sparse or noisy scans under 0.11
_TRUNCATED = (
    0.2  # a holder or an offset reads under this at the sides, and an interior scan over 0.25
)
_MOVED = 1.5  # times the noise, under which a residual is not searched for motion
_UNEVEN = 3.0  # its root mean square over its median, which for noise is 1.5
_OUTLIER = 15  # times the typical residual, and a fifth of the largest reading


@dataclass(frozen=True, eq=False)
class Quality:
    """docs/quality.md says how to read it."""

    misfit: float  # the residual's root mean square over the noise, on rays through the object
    held_out: Mapping[str, float]  # by method: the relative error on views that it did not get
    resolution: float | None  # in mm: the finest period on which two halves of the scan agree
    warnings: tuple[str, ...] = ()
    residual: Tensor | None = field(default=None, repr=False)  # an image, over the noise
    uncertainty: Tensor | None = field(default=None, repr=False)  # a volume, in 1/mm

    def __str__(self) -> str:
        lines = [f"the misfit is {self.misfit:.2f} times the noise"]
        if self.held_out:
            errors = ", ".join(f"{name} {error:.1%}" for name, error in self.held_out.items())
            lines.append(f"the error on held-out views is: {errors}")
        if self.resolution:
            lines.append(
                f"two halves of the scan agree down to a period of {self.resolution:.3g} mm"
            )
        return "\n".join(lines)

    def record(self) -> dict[str, Any]:
        numbers = {"misfit": self.misfit, "held_out": dict(self.held_out)}
        return numbers | {"resolution_mm": self.resolution, "warnings": list(self.warnings)}


def some_views(scan: Scan, share: float = 1.0) -> Scan:
    """A copy of those that the misfit is taken on."""
    total = scan.geometry.num_views
    count = min(math.ceil(share * total), _READINGS // scan.projections[0].numel())
    return copied_views(scan, spread(min(total, max(4, count)), total), torch.device("cpu"))


def assess(
    scan: Scan,
    project: Callable[[Geometry], Tensor],
    blur: float,
    found: Findings,
    prior: str,
    still: bool = True,
    lies_on_metal: Callable[[Geometry, Tensor, Tensor], bool] | None = None,
) -> Quality:
    """`prior` is the plan's. Without one, only the solver's steps limit the misfit. `still` says
    that the run allowed for no motion. `lies_on_metal` judges a residual on some rays."""
    y, counted = (
        scan.projections,
        torch.ones((), dtype=torch.bool) if scan.mask is None else scan.mask,
    )
    largest = max(float(y.abs().max()), 1e-30)
    solid = (y.abs() >= 0.1 * largest) & counted
    noise = max(noise_level(measured(y, scan.mask), solid, order=4), 1e-6 * largest)
    noise *= ((1 - blur) ** 2 + blur**2 / 2) ** ((y.ndim - 1) / 2)
    residual = (project(scan.geometry).float() - blurred(y, blur)) * counted
    size = float(residual[solid].square().mean().sqrt().nan_to_num())
    image = residual if y.ndim == 2 else residual[int(residual.flatten(1).norm(dim=1).argmax())]
    quality = Quality(size / noise, found.held_out, found.resolution, residual=image / noise)
    if prior == "none" or not solid.any():
        return quality
    faults = list(_faults(y, residual, solid, noise, size / noise, found, prior))
    explained = prior == "materials" or _is_clipped(y, residual)
    searched = not explained and size > _MOVED * noise
    # Metal's edges pass for noise, and beside its rays the others are faint.
    crossing = (y.abs() >= 0.02 * largest) & counted
    uneven = searched or (not explained and size > _UNEVEN * residual[crossing].abs().median())
    if uneven and lies_on_metal and lies_on_metal(scan.geometry, residual, crossing):
        text = "the residual lies on the rays through dense parts, which leave streaks; try --metal"
        faults.insert(0, text)
    elif searched and still and shows_motion(residual + blurred(y, blur), residual):
        faults.insert(
            0,
            "the residual looks like motion: parts of the views are shifted, each in its own way; "
            "if the object deformed or drifted, try --motion, "
            "and if the stage wobbles, --calibrate geometry",
        )
    if not faults and truncation(scan, default_grid(scan.geometry)) > _TRUNCATED:
        faults.append(
            "the views do not decide the grey levels: most cut through the object at the "
            "detector's sides, which leaves a smooth offset to the prior; trust edges and local "
            "contrast, or scan the whole width"
        )
    return replace(quality, warnings=tuple(faults))


def _is_clipped(y: Tensor, residual: Tensor) -> bool:
    return bool(residual[y < 0].square().sum() > 0.3 * residual.square().sum())


def _faults(
    y: Tensor,
    residual: Tensor,
    solid: Tensor,
    noise: float,
    misfit: float,
    found: Findings,
    prior: str,
) -> Iterator[str]:
    sizes, largest = residual.abs(), float(y.abs().max())
    typical = max(noise, 1.48 * float(sizes[solid].median()))
    wild = sizes > max(_OUTLIER * typical, 0.2 * largest)
    share = float(residual[solid].norm() / y[solid].norm())
    if 0 < wild.sum() < 0.01 * solid.sum():
        yield (
            f"some readings miss the result by up to {float(sizes.max()) / noise:.0f} times the "
            "noise, and leave streaks; leave bad readings out with a mask"
        )
    elif misfit > _POOR_MISFIT and share > _POOR_SHARE:
        cause = (
            "the geometry, the flat field or beam hardening is likely off; check the scan with "
            "`inrgrad inspect`, and try calibrate"
        )
        if prior == "materials":
            cause = "the object is not air and so few uniform materials; ask for more, or for none"
        elif _is_clipped(y, residual):
            cause = "many line integrals are negative, and this method allows no negative voxel"
        yield f"the result misses its data by {share:.0%}, or {misfit:.0f} times the noise: {cause}"
    elif found.undecided > _UNDECIDED:
        yield (
            "the views do not decide the image: those from two halves of the scan are "
            f"{found.undecided:.0%} off their mean, so fine structure may be invented; take more "
            "views or check the geometry, and ask for the uncertainty to see where"
        )
