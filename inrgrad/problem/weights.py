"""The weights of weighted least squares.

A weight is the inverse of a ray's deviation, and not of its variance. That gives each ray's part of
the gradient the same noise, which one strength of a prior then suits everywhere. Inverse variances
also leave what only dark rays cross, such as metal, unfinished after the steps of a run.
"""

import math
from dataclasses import asdict, dataclass

import torch
from torch import Tensor

from ..preparation.dose import Dose
from .units import Units

_EDGE_ERROR = 1 / 8  # of `Units.detail`: voxels err along edges at any dose
_HEAVIEST = 4.0  # or the rays through air would set the step size


@dataclass(frozen=True)
class Weighting(Dose):
    """Checkpoints store it. `steady` includes the error of modelling edges with voxels."""

    depth: float  # the line integral whose weight is 1

    @classmethod
    def suiting(cls, data: Tensor, units: Units, mask: Tensor | None = None) -> "Weighting | None":
        """`None` if the scan gives no reason to trust some rays less."""
        some = slice(None, None, 1 + data.numel() // 2**21)
        mask = None if mask is None else mask[some].cpu()
        if (dose := Dose.of(data[some].cpu().float(), mask)) is None:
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

    def roots_(self, integrals: Tensor) -> Tensor:
        """Replace the rays' expected line integrals by the roots of their weights."""
        for view in integrals:
            view.copy_(
                self.variance(view).div_(self.typical).rsqrt_().clamp_(max=_HEAVIEST).sqrt_()
            )
        return integrals
