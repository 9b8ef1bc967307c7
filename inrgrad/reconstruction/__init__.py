"""From a scan to a volume, with no tuning."""

from .budget import predict_memory
from .field import Field
from .result import Reconstruction, load_model
from .run import reconstruct
from .settings import Settings
from .training import Training

__all__ = [
    "Field",
    "Reconstruction",
    "Settings",
    "Training",
    "load_model",
    "predict_memory",
    "reconstruct",
]
