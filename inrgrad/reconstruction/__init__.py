"""From a scan to a volume, with no tuning."""

from .field import Field
from .result import Reconstruction
from .run import predict_memory, reconstruct
from .settings import Settings
from .training import Training

__all__ = ["Field", "Reconstruction", "Settings", "Training", "predict_memory", "reconstruct"]
