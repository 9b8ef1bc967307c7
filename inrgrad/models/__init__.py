"""The paper's three architectures."""

from .fourier import FourierMLP
from .hash_grid import HashGrid
from .siren import Siren

__all__ = ["FourierMLP", "HashGrid", "Siren"]
