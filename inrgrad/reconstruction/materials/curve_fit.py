"""The hardening curve that best takes a stage's measurements to given line integrals.

Undoing the curve is linear in its offset and bends, so each fit is four-term least squares. The
undone data is scaled to keep the contrast of the measurements, in the metric of the filter.
Otherwise a curve would be favoured just for making the edges and the noise smaller.
"""

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ...physics import Hardening
from .stage import Stage

_RELUCTANCE = 2.0  # the cost of a first bend of 1, as a multiple of the misfit


class CurveFit:
    """`terms` are the offset and the three bends, times the `contrast`. None is negative.

    The stage's data is measured from the least that air can read, so little offset is left.
    """

    def __init__(self, stage: Stage, largest: float) -> None:
        y = stage.data
        shapes = torch.stack([-torch.ones_like(y), *Hardening(largest).shapes(y)]).flatten(1)
        edges = stage.filtered(y).flatten()
        shares = shapes @ edges / (y.flatten() @ edges)
        self._shapes = shapes - shares[:, None] * y.flatten()
        self._filtered = torch.stack([stage.filtered(s.view_as(y)).flatten() for s in self._shapes])
        self._gram = (self._shapes.double() @ self._filtered.double().T).cpu().numpy()
        self._shares = shares.double().cpu().numpy()

    def contrast(self, terms: np.ndarray) -> float:
        """The slope at air of the map that these terms add to the identity."""
        return 1 - float(terms @ self._shares)

    def remove(self, residual: Tensor, filtered: Tensor, misfit: float) -> np.ndarray:
        """Take the best terms from a `residual` and from its `filtered` form, and return them."""
        pulls = (self._filtered @ residual.flatten()).double().cpu().numpy()
        # Few rays are short, so the curve's start is left open unless something holds it straight.
        ridge = 2 * _RELUCTANCE * misfit * np.array([0, 1, 0, 0]) + 1e-7 * self._gram.trace()
        root = np.linalg.cholesky(self._gram + np.diag(ridge))
        terms = scipy.optimize.nnls(root.T, np.linalg.solve(root, pulls))[0]
        weights = torch.from_numpy(terms).to(residual)
        residual -= (weights @ self._shapes).view_as(residual)
        filtered -= (weights @ self._filtered).view_as(residual)
        return terms
