"""An object of air and a few uniform materials."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Numbers

_APART = 12.0  # between two rises, in units of the output; each is within 0.25% of its end halfway


class Materials(nn.Module):
    """A network's last layer: a smooth staircase from air to each of the `attenuations` in turn.

    Those are learned, and stay positive and ascending. Start them near the values of a linear
    reconstruction, since a boundary can move to make up for one that is far off. An output of 0 is
    halfway up the staircase.
    """

    def __init__(self, attenuations: Numbers) -> None:
        super().__init__()
        values = np.atleast_1d(checks.finite_array("attenuations", attenuations))
        if values.ndim != 1 or not values.size or (np.diff(values, prepend=0) <= 0).any():
            raise ValueError(
                "attenuations must be one or more positive numbers in ascending order, "
                f"got {values.tolist()}; leave out air"
            )
        self.log_rises = nn.Parameter(torch.tensor(np.log(np.diff(values, prepend=0)).tolist()))

    @property
    def attenuations(self) -> Tensor:
        """`[materials]`, with their gradient."""
        return self.log_rises.exp().cumsum(0)

    def forward(self, output: Tensor) -> Tensor:
        middle, values = (len(self.log_rises) - 1) / 2, torch.zeros_like(output)
        for index, rise in enumerate(self.log_rises.exp()):
            values = values + rise * torch.sigmoid(output - _APART * (index - middle))
        return values

    def labels(self, values: Tensor) -> Tensor:
        """The material nearest to each attenuation, counted from 1, or 0 for air."""
        return nearest_material(checks.float_tensor("values", values), self.attenuations.tolist())


def nearest_material(values: Tensor, attenuations: Sequence[float]) -> Tensor:
    levels = values.new_tensor([0, *attenuations])
    return torch.bucketize(values.contiguous(), (levels[:-1] + levels[1:]) / 2)
