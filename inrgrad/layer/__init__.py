"""`INRProjection` and its parts. function.py has the algorithm."""

import sys

from ..models import evaluation
from .module import INRProjection

__all__ = ["INRProjection"]

sys.modules["inrgrad.evaluation"] = evaluation  # the name that a layer pickled by 0.1 asks for
