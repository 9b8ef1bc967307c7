"""Priors on the volume. interface.py says what one is."""

from .interface import Prior
from .learned import LearnedPrior
from .total_variation import TotalVariation

__all__ = ["LearnedPrior", "Prior", "TotalVariation"]
