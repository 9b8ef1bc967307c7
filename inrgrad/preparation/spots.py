"""Finding spots: a few readings of one view that are far too bright, as from a direct hit.

A pore is a bright spot too, but it is no deeper than the object's edges are steep, and it shows
again nearby in the next views.
"""

import math
from typing import Any

import numpy as np

from ..stages import advance

_RADIUS = 2  # pixels, of the ring that a spot is compared with
_DEVIATIONS = 6  # of the noise, by which it is brighter than all of that ring
_FAINTEST = 0.02  # of a view's range: less does no harm
_FARTHEST = 16  # pixels that a pore may move between views, beyond which it cannot be followed


def spots(data: Any, step_deg: float) -> np.ndarray:
    """`[spots, (view, row, col)]` in `[view, row, col]` line integrals, `step_deg` apart.

    They are read a view at a time.
    """
    found = [np.zeros((0, 3), int)]
    if data.shape[2] < 16 or len(data) < 3:
        return found[0]
    reach = math.ceil(data.shape[2] / 2 * math.radians(min(step_deg, 90))) + 1
    for view, image in enumerate(data):
        advance("views")
        some = image[:: 1 + len(image) // 16]
        steps = np.abs(np.diff(some))
        least = max(
            _DEVIATIONS * np.median(steps), _FAINTEST * np.ptp(np.quantile(some, [0.01, 0.99]))
        )
        sides = np.minimum(image[:, : -2 * _RADIUS], image[:, 2 * _RADIUS :])
        row, col = np.nonzero(sides - image[:, _RADIUS:-_RADIUS] > least)
        row = np.concatenate([row, np.arange(len(image)).repeat(2 * _RADIUS)])
        col = np.concatenate([col + _RADIUS, np.tile(np.r_[-_RADIUS:_RADIUS], len(image))])
        others = [
            data[view + 1 if view + 1 < len(data) else view - 2],
            data[view - 1 if view else 2],
        ]
        depth, spread = _depth(image, row, col := col % image.shape[1])
        sure = depth > np.maximum(least, spread)
        if sure.any():
            sure[sure] = _is_no_pore(others, row[sure], col[sure], depth[sure], reach)
        if reach <= _FARTHEST and len(image) > 2 * _RADIUS:
            sure[~sure] = _is_brief(image, others, row[~sure], col[~sure], least, reach)
        found.append(np.stack([np.full(sure.sum(), view), row[sure], col[sure]], 1))
    return np.concatenate(found)


def _is_no_pore(
    others: list[np.ndarray], row: np.ndarray, col: np.ndarray, depth: np.ndarray, reach: int
) -> np.ndarray:
    deep = depth > 2 * _steepest(others)
    if reach <= _FARTHEST:
        return deep | ~np.any([_shows(other, row, col, depth, reach) for other in others], 0)
    # A bad pixel, or a pore on the axis, is not this kind of fault.
    return deep & ~np.all([_shows(other, row, col, depth, 0) for other in others], 0)


def _is_brief(
    image: np.ndarray,
    others: list[np.ndarray],
    row: np.ndarray,
    col: np.ndarray,
    least: float,
    reach: int,
) -> np.ndarray:
    """On a slope, or among other spots, a ring says little, and close views say more. A crack
    along the rays is brief too, but it is a line."""

    def dip(down: int, across: int) -> np.ndarray:
        at = (row + down).clip(0, len(image) - 1), (col + across).clip(0, image.shape[1] - 1)
        return np.minimum(*(other[at] for other in others)) - image[at]

    depth, k = dip(0, 0), _RADIUS
    brief = depth > np.maximum(least, np.maximum(dip(k, 0) + dip(-k, 0), dip(0, k) + dip(0, -k)))
    at = np.flatnonzero(brief)
    brief[at] = ~np.all([_shows(x, row[at], col[at], depth[at], reach) for x in others], 0)
    return brief


def _depth(image: np.ndarray, row: np.ndarray, col: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By how much each pixel is brighter than all of its ring, and the range of that ring."""
    down, across = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1)
    ring = np.maximum(abs(down), abs(across)) == _RADIUS
    down, across = down[ring], across[ring]
    if len(image) <= 2 * _RADIUS:
        down, across = np.zeros(4, int), np.array([-_RADIUS - 1, -_RADIUS, _RADIUS, _RADIUS + 1])
    around = []
    for at, offsets, size in (row, down, image.shape[0]), (col, across, image.shape[1]):
        there = at[..., None] + offsets
        around.append(np.where((there < 0) | (there >= size), at[..., None] - offsets, there))
    values = image[around[0], around[1]]
    return values.min(-1) - image[row, col], np.ptp(values, axis=-1)


def _steepest(images: list[np.ndarray]) -> float:
    """The largest step between neighbours that is an edge's, which goes on in the same sense."""
    steepest = []
    for image in images:
        steps = np.diff(image[:: 1 + len(image) // 64])
        rising = (steps[:, :-2] * steps[:, 1:-1] > 0) & (steps[:, 1:-1] * steps[:, 2:] >= 0)
        rising |= (steps[:, :-2] * steps[:, 1:-1] >= 0) & (steps[:, 1:-1] * steps[:, 2:] > 0)
        steepest.append(np.quantile(np.abs(steps[:, 1:-1]) * rising, 0.999))
    return float(min(steepest))


def _shows(
    image: np.ndarray, row: np.ndarray, col: np.ndarray, depth: np.ndarray, reach: int
) -> np.ndarray:
    """Whether another view has a spot of a third of that depth within `reach` columns."""
    down, across = np.mgrid[-1:2, -reach : reach + 1].reshape(2, -1)
    rows, cols = (row[:, None] + down).clip(0, len(image) - 1), col[:, None] + across
    cols, last = cols.clip(0, image.shape[1] - 1), image.shape[1] - 1
    sides = [image[rows, (cols + side).clip(0, last)] for side in (-_RADIUS, _RADIUS)]
    return ((sides[0] + sides[1]) / 2 - image[rows, cols]).max(1) > depth / 3
