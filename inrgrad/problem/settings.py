"""What a user may choose about a reconstruction."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .. import checks
from ..memory import parse_size
from ..priors import LearnedPrior, Prior
from ..priors.choice import sorted_priors

_GROUPS = "hardening", "geometry", "detector"
_MOST_MATERIALS = 16
_AS_GOOD_AS_UNSET = {
    "preset": "default",
    "model": "hash",
    "weighted": False,
    "uncertainty": False,
    "motion": False,
    "metal": False,
    "projector": "native",
}


@dataclass(frozen=True)
class Settings:
    """The options of `reconstruct` and of the command. The plan checks them against `method`."""

    method: str = "auto"
    steps: int | None = None
    seed: int = 0
    preset: str = "default"
    model: str | torch.nn.Module | None = None
    projector: str = "native"
    device: str | None = None
    memory_limit: float | str | None = None
    prior_weight: float | None = None
    weighted: bool = False
    prior: Any = None  # a name, or whatever a `Surrogate` takes
    calibrate: str | Collection[str] | None = None  # kept as names with commas between them
    materials: int | None = None
    hann: float | None = None
    uncertainty: bool = False
    motion: bool = False
    metal: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic | np.ndarray | torch.Tensor) and value.ndim == 0:
                object.__setattr__(self, name, value.item())  # so that files can store it
        object.__setattr__(self, "calibrate", ",".join(self.groups()) or None)
        checks.choice("preset", self.preset, ("fast", "default", "best", "paper"))
        checks.choice("projector", self.projector, ("native", "leap"))
        checks.integer("seed", self.seed, minimum=0)
        if self.model is not None and not isinstance(self.model, torch.nn.Module):
            checks.choice("model", self.model, ("hash", "siren", "fourier", "tcnn"))
        if isinstance(self.prior, str):
            checks.choice("prior", self.prior, ("learned", "tv", "none"))
        elif self.prior is not None:
            sorted_priors(self.prior)
            if isinstance(self.prior, list | tuple) and isinstance(self.denoiser, LearnedPrior):
                raise ValueError("reconstruct takes the learned prior alone, and not in a list")
        if self.steps is not None:
            checks.integer("steps", self.steps)
        if self.prior_weight is not None and checks.number("prior_weight", self.prior_weight) < 0:
            raise ValueError(f"prior_weight must not be negative, got {self.prior_weight}")
        if self.materials is not None:
            if checks.integer("materials", self.materials) > _MOST_MATERIALS:
                raise ValueError(f"materials must be at most {_MOST_MATERIALS}: {self.materials}")
            self.refuse("materials has no use for {}", "prior", "weighted", "model")
        if self.metal:
            self.refuse("metal cannot be combined with {}", "materials", "motion")
        if self.motion:
            others = "model", "materials", "calibrate", "uncertainty", "projector"
            self.refuse("motion cannot be combined with {}", *others)
            if (
                self.method == "inr"
                or self.model
                or self.preset == "paper"
                or self.prior_name not in (None, "learned")
                or self.prior_weight == 0
            ):
                raise ValueError(
                    "motion fits a template of voxels under the learned prior, "
                    'so it takes only the method "auto", and no other prior'
                )
        if self.prior == "none":
            self.refuse('the prior "none" has no weight', "prior_weight")
        if self.preset == "paper":
            priors = ["prior", "prior_weight"] * (self.prior != "none")
            self.refuse('the preset "paper" has no {}', "materials", *priors)
        self.limit()
        self.torch_device()

    def refuse(self, cause: str, *names: str) -> None:
        """Raise if one of these options is set. `cause` may have a place for its name."""
        for name in names:
            if getattr(self, name) not in (None, _AS_GOOD_AS_UNSET.get(name)):
                raise ValueError(f"{cause.format(name)}; leave {name} out")

    @property
    def automatic(self) -> bool:
        """Whether the plan chooses the solver, which any other `method` names."""
        return self.method in ("auto", "inr")

    @property
    def prior_name(self) -> str | None:
        """As in a plan."""
        named = self.prior is None or isinstance(self.prior, str)
        return self.prior if named else "learned" if isinstance(self.prior, LearnedPrior) else "own"

    @property
    def denoiser(self) -> Any:
        """The user's, if the prior is or holds one."""
        return sorted_priors(self.prior).denoiser if self.prior_name == "own" else None

    @property
    def prior_factor(self) -> float:
        return 1.0 if self.prior_weight is None else self.prior_weight

    def groups(self) -> list[str]:
        """What to calibrate."""
        given = [self.calibrate] if isinstance(self.calibrate, str) else self.calibrate
        given = [] if given is None else given
        if not isinstance(given, Collection) or not all(isinstance(text, str) for text in given):
            raise TypeError(f'calibrate must be "all" or some of {_GROUPS}, got {self.calibrate!r}')
        words = " ".join(given).replace(",", " ").split()
        names = {checks.choice("calibrate", word, ("all", *_GROUPS)) for word in words}
        return [name for name in _GROUPS if names & {name, "all"}]

    def plain(self) -> dict[str, Any]:
        """As JSON values, with a user's prior and model by their names."""
        values = dict(vars(self))
        if isinstance(self.model, torch.nn.Module):
            values["model"] = f"own {type(self.model).__name__}"
        if not isinstance(self.prior, str | None):
            priors = self.prior if isinstance(self.prior, list | tuple) else [self.prior]
            values["prior"] = ", ".join(map(_named, priors))
        return values

    def torch_device(self) -> torch.device:
        """The chosen device, or by default a GPU if there is one."""
        try:
            device = torch.device(self.device or ("cuda" if torch.cuda.is_available() else "cpu"))
        except RuntimeError:
            raise ValueError(f'device must be like "cpu" or "cuda:0": {self.device!r}') from None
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


def _named(prior: Any) -> str:
    if isinstance(prior, Prior):
        return f"{type(prior).__name__}(reach={prior.reach})"
    name = getattr(prior, "__name__", type(prior).__name__)
    return repr(prior) if isinstance(prior, LearnedPrior) else name
