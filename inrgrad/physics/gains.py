"""A detector whose pixels differ, and a source that drifts."""

import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Views
from ..geometry import Geometry
from ..geometry.beams import require_geometry


class Gains(nn.Module):
    """`gains(y)` is what line integrals `y` read with a gain on each pixel and on each view.

    `pixels` and `views` are the gains' logarithms, and start at 0. What all pixels share is left
    to the views. A centred ring in the object looks like `pixels`, so give those a penalty.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        require_geometry(geometry)
        self.pixels = nn.Parameter(torch.zeros(geometry.det_shape))
        self.views = nn.Parameter(torch.zeros(geometry.num_views))

    def forward(self, y: Tensor, views: Views | None = None) -> Tensor:
        """For a subset, `views` says which views `y` holds."""
        source: Tensor = self.views
        if views is not None:
            source = source[checks.view_indices(views, len(source))]
        checks.require_projection_shape(y.shape, (len(source), *self.pixels.shape))
        return y - (self.pixels - self.pixels.mean()) - source.view(-1, *[1] * self.pixels.ndim)
