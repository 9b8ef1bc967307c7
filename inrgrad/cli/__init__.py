"""The `inrgrad` command.

Modules here import torch only inside functions, so that `inrgrad --help` answers at once.
"""

from .app import main

__all__ = ["main"]
