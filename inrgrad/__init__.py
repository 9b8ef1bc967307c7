"""CT reconstruction with implicit neural representations, in bounded memory.

The names in `__all__` are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .geometry import ConeBeam as ConeBeam
    from .geometry import FanBeam as FanBeam
    from .geometry import Grid as Grid
    from .geometry import ParallelBeam as ParallelBeam
    from .geometry import VectorBeam as VectorBeam
    from .io import load_scan as load_scan
    from .layer import INRProjection as INRProjection
    from .losses import FilteredLeastSquares as FilteredLeastSquares
    from .losses import LeastSquares as LeastSquares
    from .models import FourierMLP as FourierMLP
    from .models import HashGrid as HashGrid
    from .models import Siren as Siren
    from .physics import Alignment as Alignment
    from .physics import Gains as Gains
    from .physics import Hardening as Hardening
    from .physics import Materials as Materials
    from .physics import MetalHardening as MetalHardening
    from .priors import LearnedPrior as LearnedPrior
    from .priors import Prior as Prior
    from .priors import TotalVariation as TotalVariation
    from .projectors.leap import LeapProjector as LeapProjector
    from .projectors.leap_geometry import from_leap as from_leap
    from .projectors.leap_geometry import to_leap as to_leap
    from .projectors.projector import Projector as Projector
    from .reconstruction import load_model as load_model
    from .reconstruction import reconstruct as reconstruct
    from .scan import Scan as Scan
    from .solvers.cgls import cgls as cgls
    from .solvers.fbp import fbp as fbp
    from .surrogate import Surrogate as Surrogate

__version__ = "0.1.0"

# Loaded on first use, so that `import inrgrad` and `inrgrad --help` do not wait for torch.
_HOMES = {
    "Alignment": "physics",
    "ConeBeam": "geometry",
    "FanBeam": "geometry",
    "FilteredLeastSquares": "losses",
    "FourierMLP": "models",
    "Gains": "physics",
    "Grid": "geometry",
    "Hardening": "physics",
    "HashGrid": "models",
    "INRProjection": "layer",
    "LeapProjector": "projectors.leap",
    "LearnedPrior": "priors",
    "LeastSquares": "losses",
    "Materials": "physics",
    "MetalHardening": "physics",
    "ParallelBeam": "geometry",
    "Prior": "priors",
    "Projector": "projectors.projector",
    "Scan": "scan",
    "Siren": "models",
    "Surrogate": "surrogate",
    "TotalVariation": "priors",
    "VectorBeam": "geometry",
    "cgls": "solvers.cgls",
    "fbp": "solvers.fbp",
    "from_leap": "projectors.leap_geometry",
    "load_model": "reconstruction",
    "load_scan": "io",
    "reconstruct": "reconstruction",
    "to_leap": "projectors.leap_geometry",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'inrgrad' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
