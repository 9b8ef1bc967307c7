"""What a scanner does to line integrals, as modules that can be learned with the object."""

from .alignment import Alignment
from .gains import Gains
from .hardening import Hardening
from .materials import Materials
from .metal import MetalHardening

__all__ = ["Alignment", "Gains", "Hardening", "Materials", "MetalHardening"]
