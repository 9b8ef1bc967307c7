"""The multi-well potential of fista.py: (x − a)(b − x) between any two neighbouring wells a and b.

`wells` are the materials' attenuations. They ascend from 0, for air.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from ..checks import Array

_BINS = 256  # of the histogram of the first solution
_FLAT = 0.05  # a change from one voxel to the next, as a share of the typical value
_LEAST_GAP = 1e-3  # between two wells, as a share of the highest


def first(x: Tensor, count: int) -> Array:
    """Of a linear solution: the best `count` clusters beside air, among values where it is flat.

    A value counts by the logarithm of its frequency, or a small inclusion would lose its well to
    the ripple in a large part.
    """
    top = max(float(x.max()), 1e-6)
    bins = (x * (_BINS / top)).round_().long().clamp_(0, _BINS).flatten().cpu()
    weights = torch.bincount(bins, _flatness(x).flatten().cpu(), _BINS + 1).double().log1p().numpy()
    values = np.linspace(0, top, _BINS + 1)
    mass, moment, second = (np.cumsum([0, *(weights * values**power)]) for power in range(3))
    # Entry [a, b] is for a cluster of the bins from a up to b.
    means = (moment - moment[:, None]) / np.maximum(mass - mass[:, None], 1e-30)
    costs = second - second[:, None] - means * (moment - moment[:, None])
    costs[np.tril_indices_from(costs)] = np.inf
    least, starts = second, []
    for _ in range(count):
        totals = least[:, None] + costs
        least = totals.min(0)
        starts.append(totals.argmin(0))
    end, found = _BINS + 1, []
    for start in reversed(starts):
        found.append(means[start[end], end])
        end = start[end]
    return _apart(np.array([0, *sorted(found)]))


def prox(wanted: Tensor, x: Tensor, wells: Array, depth: float) -> Tensor:
    """A proximal step, from `wanted`, on `depth` times the potential.

    Its concave part is linearised at `x`. Nothing passes the highest well.
    """
    pushed, result = torch.add(wanted, x, alpha=2 * depth), torch.zeros_like(x)
    for low, high in itertools.pairwise(wells.tolist()):
        result += (pushed - (low + depth * (low + high))).clamp_(0, high - low)
    return result


def moved_bound(wanted: Tensor, x: Tensor, wells: Array, depth: float, penalty: float) -> Array:
    """The highest follows the voxels that push against it, and a `penalty` on each that it has."""
    wells = _apart(wells)
    low, top = wells[-2:].tolist()
    share = (x - low).clamp_(min=0)
    over = torch.add(wanted, x, alpha=2 * depth).sub_(top + depth * (low + top)).clamp_(min=0)
    push, held, mass = torch.stack([over.sum(), over.sign().sum(), share.sum()]).tolist()
    top += (push - (depth + penalty) * mass) / (mass / (top - low) + held + 1)
    return _apart(np.array([*wells[:-1], top]))


def recentred(wanted: Tensor, x: Tensor, wells: Array) -> Array:
    """Each material's well at the mean of the flat voxels nearest to it."""
    flatness, result = _flatness(x), wells.copy()
    for index, (low, high) in enumerate(itertools.pairwise([*_halfway(wells), np.inf]), 1):
        weights = flatness * ((x > low) & (x <= high))
        if (total := float(weights.sum())) > 0:
            result[index] = float((weights * wanted).sum()) / total
    return _apart(result)


def nearby(x: Tensor, wells: Array) -> tuple[Tensor, Tensor]:
    """The lowest and the highest material among each voxel and those around it, as their wells."""
    low = torch.zeros_like(x)
    for halfway, well in zip(_halfway(wells), wells[1:].tolist(), strict=True):
        low.masked_fill_(x > halfway, well)
    high = low.clone()
    for axis, size in enumerate(x.shape):
        for here, there in (0, 1), (1, 0):
            low.narrow(axis, here, size - 1).clamp_(max=low.narrow(axis, there, size - 1).clone())
            high.narrow(axis, here, size - 1).clamp_(min=high.narrow(axis, there, size - 1).clone())
    return low, high


def confine(
    wanted: Tensor, x: Tensor, around: tuple[Tensor, Tensor], depth: float, threshold: float
) -> None:
    """As `prox`, in place, with only the two wells `around` that are `nearby`.

    An edge from air to the densest material then does not catch on the others. A voxel leaves its
    range only by what exceeds `threshold`, which lets a part appear that a coarser grid missed.
    """
    low, high = around
    wanted.add_(x, alpha=2 * depth).sub_(low, alpha=depth).sub_(high, alpha=depth)
    wanted.add_(wanted.clamp(low, high).sub_(wanted).clamp_(-threshold, threshold))


def _halfway(wells: Array) -> list[float]:
    return list((wells[1:] + wells[:-1]) / 2)


def _apart(wells: Array) -> Array:
    floor = _LEAST_GAP * max(wells[-1], _LEAST_GAP) * np.arange(len(wells))
    return np.maximum.accumulate(wells - floor) + floor


def _flatness(x: Tensor) -> Tensor:
    """Near 1 where a voxel's largest difference from a neighbour is under `_FLAT`."""
    steepest = torch.zeros_like(x)
    for axis, start in itertools.product(range(x.ndim), (0, 1)):
        steepest.narrow(axis, start, x.shape[axis] - 1).clamp_(min=x.diff(dim=axis).abs_())
    return steepest.div_(_FLAT).square_().add_(1).square_().reciprocal_()
