"""From a scan to a volume, with no tuning."""

import sys

from ..representations import network
from .result import load_model
from .run import reconstruct

__all__ = ["load_model", "reconstruct"]

sys.modules[f"{__name__}.field"] = network  # where a result that was pickled earlier looks for it
