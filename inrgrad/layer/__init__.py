"""`INRProjection` and its parts. function.py has the algorithm."""

from .module import INRProjection

__all__ = ["INRProjection"]
