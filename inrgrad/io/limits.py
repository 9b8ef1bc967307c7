"""Sizes above which a file is refused before anything is allocated for it."""

import math
from collections.abc import Sequence

import torch

from ..memory import capacity, format_size
from .errors import ScanError

MAX_VIEWS = 1_000_000
MAX_SIDE = 65_536
MAX_PIXELS = 2**29  # of one image: 23,170 x 23,170
MAX_TEXT_BYTES = 2**29  # a million rows of twelve numbers fit


def check_views(source: object, views: int) -> int:
    if not 1 <= views <= MAX_VIEWS:
        raise ScanError(f"{source} claims {views:,} views; a scan may have 1 to {MAX_VIEWS:,}")
    return views


def check_claim(source: object, views: int, shape: Sequence[int]) -> None:
    """Raise if `source` claims more views or larger images than any scanner makes."""
    check_views(source, views)
    if min(shape) < 1 or max(shape) > MAX_SIDE or math.prod(shape) > MAX_PIXELS:
        raise ScanError(
            f"{source} claims images of {' x '.join(map(str, shape))} pixels; an image may have "
            f"1 to {MAX_SIDE:,} a side and {MAX_PIXELS:,} in all"
        )


def check_memory(source: object, size: int, fix: str) -> None:
    """Raise if `size` bytes exceed this machine's memory."""
    room = capacity(torch.device("cpu"))
    if size > room:
        raise ScanError(
            f"{source} needs {format_size(size)} and this machine has {format_size(room)}; {fix}"
        )
