"""What a user may choose about a reconstruction."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .. import checks
from ..calibration.search import CORRECTIONS
from ..classical.fbp import checked_hann
from ..geometry import Geometry, Grid
from ..geometry.extent import default_grid
from ..memory import parse_size
from ..priors import Prior
from ..priors.probe import require_prior
from ..projectors.base import BaseProjector
from ..projectors.leap import LeapProjector
from ..projectors.leap_geometry import to_leap
from ..projectors.projector import Projector

_MOST = 16  # materials


@dataclass(frozen=True)
class GridChoice:
    """A grid as it was asked for. A resumed run that asks in the same words keeps its own."""

    options: dict[str, Any]  # `shape` and `voxel_size`, as lists or None
    make: Callable[[], Grid]
    explicit: bool = False  # the grid itself was given

    @classmethod
    def of(cls, grid: Grid | None, geometry: Geometry) -> "GridChoice":
        if grid is None:
            return cls({"shape": None, "voxel_size": None}, lambda: default_grid(geometry))
        return cls(
            {"shape": list(grid.shape), "voxel_size": list(grid.spacing)}, lambda: grid, True
        )


@dataclass(frozen=True)
class Settings:
    """The options of `reconstruct` and of the command."""

    method: str = "inr"
    steps: int | None = None
    seed: int = 0
    preset: str = "default"
    model: str = "hash"
    projector: str = "native"
    device: str | None = None
    memory_limit: float | str | None = None
    prior_weight: float | None = None
    weighted: bool = False
    prior: str | Prior | None = None
    calibrate: str | Collection[str] | None = None  # kept as names with commas between them
    materials: int | None = None
    hann: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic | np.ndarray | torch.Tensor) and value.ndim == 0:
                object.__setattr__(self, name, value.item())  # so that files can store it
        checks.choice("method", self.method, ("inr", "fbp", "cgls", "tv"))
        checks.choice("preset", self.preset, ("fast", "default", "best", "paper"))
        checks.choice("model", self.model, ("hash", "siren", "fourier", "tcnn"))
        checks.choice("projector", self.projector, ("native", "leap"))
        if isinstance(self.prior, str):
            checks.choice("prior", self.prior, ("learned", "tv", "none"))
        elif self.prior is not None:
            require_prior(self.prior)
        object.__setattr__(self, "calibrate", ",".join(_groups(self.calibrate)) or None)
        if self.materials is not None and checks.integer("materials", self.materials) > _MOST:
            raise ValueError(f"materials must be at most {_MOST}, got {self.materials}")
        checks.integer("seed", self.seed, minimum=0)
        if self.steps is not None:
            checks.integer("steps", self.steps)
        if self.memory_limit is not None:
            parse_size(self.memory_limit)
        if self.prior_weight is not None and checks.number("prior_weight", self.prior_weight) < 0:
            raise ValueError(f"prior_weight must not be negative, got {self.prior_weight}")
        checked_hann(self.hann)
        ignored = {
            "hann": self.hann is not None and self.method != "fbp",
            "steps": self.steps is not None and self.method == "fbp",
            "prior_weight": self.prior_weight is not None and self.method in ("fbp", "cgls"),
            "prior": self.prior is not None and self.method != "inr",
            "weighted": self.weighted and self.method != "inr",
            "materials": self.materials is not None and self.method != "inr",
            "preset": self.preset != "default" and self.method != "inr",
            "model": self.model != "hash" and self.method != "inr",
        }
        for name, unused in ignored.items():
            if unused:
                raise ValueError(f"the method {self.method!r} has no use for {name}; leave it out")
        if self.prior_weight == 0 and self.method == "tv":
            raise ValueError('the method "tv" needs a prior_weight above 0; "cgls" has no prior')
        if self.prior_weight is not None and self.preset == "paper":
            raise ValueError('the preset "paper" has no prior; leave prior_weight out')
        if self.prior not in (None, "none") and self.preset == "paper":
            raise ValueError('the preset "paper" has no prior; leave prior out')
        if self.prior == "learned" and self.model != "hash":
            raise ValueError(f'the prior "learned" needs the model "hash", not {self.model!r}')
        if self.prior_weight is not None and self.prior == "none":
            raise ValueError('the prior "none" has no weight; leave prior_weight out')
        others = {"prior": None, "weighted": False, "model": "hash"}
        for name, default in others.items() if self.materials else ():
            if getattr(self, name) != default:
                raise ValueError(f"materials has no use for {name}; leave one of them out")
        if self.materials and self.preset == "paper":
            raise ValueError('the preset "paper" has no materials; leave one of them out')
        self.torch_device()

    def groups(self) -> list[str]:
        """What to calibrate."""
        return _groups(self.calibrate)

    def plain(self) -> dict[str, Any]:
        """As JSON values, with a user's prior by the name of its class."""
        values = dict(vars(self))
        if isinstance(self.prior, Prior):
            values["prior"] = f"{type(self.prior).__name__}(reach={self.prior.reach})"
        return values

    def torch_device(self) -> torch.device:
        """The chosen device, or by default a GPU if there is one."""
        try:
            device = torch.device(self.device or ("cuda" if torch.cuda.is_available() else "cpu"))
        except RuntimeError:
            raise ValueError(
                f'device must be like "cpu" or "cuda:0", got {self.device!r}'
            ) from None
        if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
            raise ValueError(
                f"device is {self.device!r} but torch finds {torch.cuda.device_count()} GPUs; "
                "`inrgrad doctor` says what works here"
            )
        if device.type not in ("cpu", "cuda"):
            try:
                torch.empty(1, device=device).cpu()
            except (RuntimeError, AssertionError, ImportError):
                raise ValueError(f"this build of torch cannot compute on {self.device!r}") from None
        return device

    def limit(self) -> int | None:
        return None if self.memory_limit is None else parse_size(self.memory_limit)

    def build_projector(self, geometry: Geometry, grid: Grid) -> BaseProjector:
        if self.projector == "leap":
            return LeapProjector(to_leap(geometry, grid))
        return Projector(geometry, grid)


def _groups(calibrate: Any) -> list[str]:
    given = [] if calibrate is None else [calibrate] if isinstance(calibrate, str) else calibrate
    if not isinstance(given, Collection) or not all(isinstance(text, str) for text in given):
        raise TypeError(
            f'calibrate must be "all" or some of {", ".join(map(repr, CORRECTIONS))}, '
            f"got {calibrate!r}"
        )
    names = [name for text in given for name in text.replace(",", " ").split()]
    for name in names:
        checks.choice("calibrate", name, ("all", *CORRECTIONS))
    return [name for name in CORRECTIONS if name in names or "all" in names]
