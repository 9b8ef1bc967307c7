"""What a scanner does to line integrals, as modules that can be learned with the object."""

from .hardening import Hardening

__all__ = ["Hardening"]
