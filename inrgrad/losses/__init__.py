"""Data terms."""

import sys

from . import ramp
from .least_squares import FilteredLeastSquares, LeastSquares

__all__ = ["FilteredLeastSquares", "LeastSquares"]

sys.modules["inrgrad.ramp"] = ramp  # the name by which a loss pickled by 0.1 knows its filter
