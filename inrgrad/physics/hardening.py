"""Beam hardening: the curve from a line integral to what a polychromatic beam measures."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from .. import checks

_SOFT = 4.0  # the soft part of the spectrum is gone after this many times less than `largest`
_NEWTON_STEPS = 8


class Hardening(nn.Module):
    """`curve(p)` is the measurement of line integrals `p`, and `curve.linearised(y)` its inverse.

    It starts as the identity. Whatever its parameters, it rises from `offset` with slope 1 and
    bends down, as that of any spectrum does. So `p` is that of the beam before it hardens.
    `largest` is about the largest measurement.
    """

    def __init__(self, largest: float) -> None:
        super().__init__()
        self.largest = checks.number("largest", largest, positive=True)
        self.offset = nn.Parameter(torch.zeros(()))  # what air reads
        self.bends = nn.Parameter(torch.zeros(3))  # their sizes weigh the `shapes`

    def extra_repr(self) -> str:
        return f"largest={self.largest:g}"

    def forward(self, p: Tensor) -> Tensor:
        with torch.no_grad():  # on a convex function, Newton's steps from above never overshoot
            s = p.clone()
            for _ in range(_NEWTON_STEPS):
                s -= (self._straightened(s) - p) / self.slope(s)
        # One more step gives the derivatives of the exact inverse.
        return s - (self._straightened(s) - p) / self.slope(s).detach() + self.offset

    def linearised(self, y: Tensor) -> Tensor:
        """The line integrals that are measured as `y`."""
        return self._straightened(y - self.offset)

    def shapes(self, s: Tensor) -> list[Tensor]:
        """What each bend adds to a measurement `s` above air. All are convex, and 0 below air."""
        t = s.clamp(min=0) / self.largest
        shapes = t + torch.expm1(-_SOFT * t) / _SOFT, t**2 / 2, t**3 / 3
        return [self.largest * shape for shape in shapes]

    def slope(self, s: Tensor) -> Tensor:
        """That of the line integral by a measurement `s` above air."""
        t, (soft, even, late) = s.clamp(min=0) / self.largest, self._sizes()
        return 1 - soft * torch.expm1(-_SOFT * t) + t * (even + late * t)

    def _straightened(self, s: Tensor) -> Tensor:
        return s + sum(a * shape for a, shape in zip(self._sizes(), self.shapes(s), strict=True))

    def _sizes(self) -> Tensor:
        """Unlike `abs`, this has a slope at 0, where they start."""
        return self.bends.where(self.bends >= 0, -self.bends)


def fixed_curve(largest: float, offset: float, bends: Iterable[float]) -> Hardening:
    """One that has been learned: on the CPU, with no gradient."""
    curve = Hardening(largest).cpu().requires_grad_(False)
    curve.offset.fill_(offset)
    curve.bends.copy_(curve.bends.new_tensor(list(bends)))
    return curve
