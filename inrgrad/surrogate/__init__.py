"""`Surrogate` and its parts. module.py has the bound."""

from .module import Surrogate

__all__ = ["Surrogate"]
