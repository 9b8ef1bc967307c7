"""What a polychromatic beam measures along a ray through metal and through the rest."""

import torch
from torch import Tensor, nn

from .. import checks

_DEPTHS = 1 / 27, 1 / 9, 1 / 3, 1.0  # of `largest_metal`, over which parts of the spectrum are lost
_LEAST_CONTRAST = 0.3  # of the rest behind metal, as far as it is restored


class MetalHardening(nn.Module):
    """`curve(rest, metal)` is the measurement of a ray with these two line integrals.

    It starts as their sum. Whatever its parameters, a ray that misses the metal reads `rest`
    exactly, and the reading rises with `metal` and bends down, as that of any spectrum does. The
    rest hardens the beam too, so the curve passes linearly from one with no rest to another at
    `largest_rest`. Both sizes need only be rough.
    """

    def __init__(self, largest_rest: float, largest_metal: float) -> None:
        super().__init__()
        self.largest_rest = checks.number("largest_rest", largest_rest, positive=True)
        self.largest_metal = checks.number("largest_metal", largest_metal, positive=True)
        # Their sizes weigh the `shapes`, for each of the two curves.
        self.slopes = nn.Parameter(torch.tensor(2 * [[0.0] * len(_DEPTHS) + [1.0]]))

    def extra_repr(self) -> str:
        return f"largest_rest={self.largest_rest:g}, largest_metal={self.largest_metal:g}"

    def forward(self, rest: Tensor, metal: Tensor) -> Tensor:
        return rest + self._between(self.shapes(metal), rest)

    def rest(self, readings: Tensor, metal: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse: the rest's line integrals, and the readings' slope by them."""
        thin, thick = self._ends(self.shapes(metal))
        contrast = (1 + (thick - thin) / self.largest_rest).clamp(min=_LEAST_CONTRAST)
        return (readings - thin) / contrast, contrast

    def slope(self, rest: Tensor, metal: Tensor) -> Tensor:
        """That of the reading by the metal's line integral."""
        fading = [(metal.clamp(min=0) / -depth).exp() for depth in self._depths()]
        return self._between([*fading, torch.ones_like(metal)], rest)

    def shapes(self, metal: Tensor) -> list[Tensor]:
        """Each begins with the slope 1, and all but the last level off. Below 0 they are lines."""
        above, below = metal.relu(), metal - metal.relu()
        return [*(below - depth * torch.expm1(above / -depth) for depth in self._depths()), metal]

    def _between(self, shapes: list[Tensor], rest: Tensor) -> Tensor:
        thin, thick = self._ends(shapes)
        return thin + (thick - thin) * (rest / self.largest_rest)

    def _ends(self, shapes: list[Tensor]) -> Tensor:
        sizes = self.slopes.where(self.slopes >= 0, -self.slopes)  # which has a slope at 0
        return torch.tensordot(sizes.to(shapes[0]), torch.stack(shapes), 1)

    def _depths(self) -> list[float]:
        return [share * self.largest_metal for share in _DEPTHS]
