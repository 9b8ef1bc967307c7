"""Priors on the volume."""

from .total_variation import TotalVariation

__all__ = ["TotalVariation"]
