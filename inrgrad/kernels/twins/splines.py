"""A quadratic B-spline at scattered places. csrc/cpu/splines.cpp has the layout."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def read_spline(
    shape: Sequence[int],
    coefficients: Tensor,
    places: Tensor,
    values: Tensor,
    slopes: Tensor | None,
) -> None:
    values.zero_()
    if slopes is not None:
        slopes.zero_()
    for index, weights, rises in _taps(shape, coefficients, places):
        read = coefficients.take(index)
        values += read * math.prod(weights)
        if slopes is not None:
            for axis, rise in enumerate(rises):
                slopes[axis] += read * rise * math.prod(weights[:axis] + weights[axis + 1 :])


def spread_spline(
    shape: Sequence[int], places: Tensor, values: Tensor, coefficients: Tensor
) -> None:
    for index, weights, _ in _taps(shape, coefficients, places):
        shares = values * math.prod(weights)
        coefficients.view(-1).index_add_(0, index.flatten(), shares.flatten())


def _taps(
    shape: Sequence[int], coefficients: Tensor, places: Tensor
) -> Iterator[tuple[Tensor, list[Tensor], list[Tensor]]]:
    """Each with its index, and along each axis its weight and that weight's slope."""
    corner, axes = torch.zeros_like(places[0], dtype=torch.long), []
    for place, size, stride in zip(places, shape, coefficients.stride(), strict=True):
        at = place.nan_to_num(0).clamp_(0, size - 1)
        first = (at + 0.5).floor_()
        f, inside = at - first, at == place
        corner += stride * first.long()
        weights = (0.5 - f).square() / 2, 0.75 - f.square(), (0.5 + f).square() / 2
        rises = (rise * inside for rise in (f - 0.5, -2 * f, f + 0.5))
        axes.append(list(zip((0, stride, 2 * stride), weights, rises, strict=True)))
    for taps in itertools.product(*axes):
        offsets, own, slopes = zip(*taps, strict=True)
        yield corner + sum(offsets), list(own), list(slopes)
