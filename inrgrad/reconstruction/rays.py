"""The measurements as every fit takes them, and how far it trusts each.

A weight is the inverse of a ray's deviation, and not of its variance. That gives each ray's pull
the same noise, which one strength of a prior then suits everywhere. Inverse variances also leave
what only dark rays cross, such as metal, unfinished after the steps of a run.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from ..classical.cgls import cgls
from ..geometry import Geometry, Grid
from ..preparation.dose import Dose
from ..projectors.base import BaseProjector
from ..projectors.projector import Projector
from ..scan import Scan
from .units import Units, coarse_grid, sample_of

_EDGE_ERROR = 1 / 8  # of `Units.detail`, which no dose removes; empirical
_HEAVIEST = 4.0  # or the rays through air would rule the steps


@dataclass(frozen=True)
class Weighting(Dose):
    """Checkpoints store it. `steady` includes the error of modelling edges with voxels."""

    depth: float  # the line integral whose weight is 1

    @classmethod
    def suiting(cls, scan: Scan, units: Units) -> "Weighting | None":
        """`None` if the scan gives no reason to trust some rays less."""
        stride = 1 + scan.projections.numel() // 2**21
        if (dose := Dose.of(scan.projections[::stride].to("cpu", torch.float32))) is None:
            return None
        steady = dose.steady + (_EDGE_ERROR * units.detail) ** 2
        return cls(**asdict(dose) | {"steady": steady}, depth=units.depth)

    @property
    def typical(self) -> float:
        """The variance of a ray of weight 1."""
        return float(self.variance(torch.tensor(self.depth, device="cpu")))

    @property
    def darkness(self) -> float:
        """The share of that variance which more light would remove."""
        return max(0.0, 1 - self.steady / self.typical)

    @property
    def noise(self) -> float:
        """The least deviation of that ray. Clipped readings seem quieter than they are."""
        return self.darkness * math.sqrt(self.typical)


@dataclass(frozen=True)
class Rays:
    data: Tensor  # line integrals
    roots: Tensor | None = None  # of their weights

    @classmethod
    def of(cls, scan: Scan, grid: Grid, weighting: Weighting | None) -> "Rays":
        """Weights are found on the CPU, so that every rank and every resumed run has the same."""
        if weighting is None:
            return cls(scan.projections)
        data = weighting.unbiased(scan.projections.to("cpu", torch.float32))
        roots = _predicted(Scan(data, scan.geometry), grid)
        for view in roots:
            weights = weighting.variance(view).div_(weighting.typical).rsqrt_()
            view.copy_(weights.clamp_(max=_HEAVIEST).sqrt_())
        return cls(data, roots)

    def to(self, device: torch.device) -> "Rays":
        roots = None if self.roots is None else self.roots.to(device)
        return Rays(self.data.to(device, torch.float32), roots)

    def select(self, views: np.ndarray) -> "Rays":
        return Rays(self.data[views], None if self.roots is None else self.roots[views])

    def weigh(self, A: BaseProjector, geometry: Geometry) -> tuple[Tensor, BaseProjector]:
        """√w y and √w A, whose plain least squares are the weighted ones of y and A."""
        if self.roots is None:
            return self.data, A
        return self.data * self.roots, _Weighted(A, geometry, self.roots)


class _Weighted(BaseProjector):
    def __init__(self, A: BaseProjector, geometry: Geometry, roots: Tensor) -> None:
        super().__init__(A.grid, A.projection_shape)
        self.geometry, self._plain, self._roots = geometry, A, roots

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        return self._plain(x, views).mul_(self._roots_of(views))

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        return self._plain.T(y * self._roots_of(views), views)

    def _roots_of(self, views: Tensor | None) -> Tensor:
        if views is None:
            return self._roots
        return self._roots[views.to(self._roots.device, non_blocking=True)]


def _predicted(scan: Scan, grid: Grid) -> Tensor:
    """Each view's line integrals, from a rough image of other views.

    A weight that knew its own view's noise, even blurred, would favour the rays that read too low,
    and the ramp filter magnifies that bias.
    """
    count, coarse = scan.geometry.num_views, coarse_grid(grid)
    depth, odd = torch.zeros_like(scan.projections), np.arange(count) % 2 == 1
    for half in (odd, ~odd) if count > 1 else ():
        others = sample_of(scan, np.flatnonzero(~half))
        rough = cgls(others.projections, Projector(others.geometry, coarse), 8).clamp_(min=0)
        depth[half] = Projector(scan.geometry.select(half), coarse)(rough)
    return depth
