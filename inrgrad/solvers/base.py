"""The protocol of a solver. docs/architecture.md shows how to add one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..kernels.compact import Values
from ..problem.problem import Problem
from ..representations.voxels import Voxels, tensors_of, values_of
from ..signals import uninterrupted


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The numbers of a run. Checkpoints store them, so a new field needs a default that keeps a
    stored run's course."""

    steps: int


class Solver:
    """Fits `image` to a problem. A step depends on the recipe, the state and its own number alone,
    so a run can resume. A subclass annotates `recipe` with its own type."""

    name: ClassVar[str]  # in plans and checkpoints
    prior: ClassVar[str] = "none"
    options: ClassVar[tuple[str, ...]] = ("steps",)  # what it takes, where `method` names it
    default_steps: ClassVar[int] = 0
    STATE: ClassVar[tuple[str, ...]] = ()  # the attributes that steps change, beside the image
    recipe: Recipe

    def __init__(self, problem: Problem, recipe: Any, image: Any = None) -> None:
        self._device = problem.settings.torch_device()
        image = image or Voxels(problem.grid, problem.grid, problem.units.attenuation)
        self.image, self.recipe = image.to(self._device), recipe
        self.losses: list[float] = []
        self.converged = False
        self.whole = True  # false once an error has left an update half done
        self.start(problem)

    @classmethod
    def suiting(cls, problem: Problem) -> Any:
        """Its recipe."""
        return Recipe(steps=problem.settings.steps or cls.default_steps)

    @classmethod
    def memory(cls, problem: Problem, data: int, volume: int) -> tuple[int, ...]:
        """Its peak in projections, state, volumes and chunks, from the bytes of one of each."""
        raise NotImplementedError

    def start(self, problem: Problem) -> None:
        """Set up the state before the first step."""

    def prepare(self, step: int) -> Tensor | float:
        """The part of a step that changes no state. It returns a number, which must be finite."""
        return 0.0

    def commit(self, step: int) -> Tensor | float:
        """The rest of the step. It returns the step's loss."""
        raise NotImplementedError

    def show(self) -> None:
        """Make `image` show the run so far, unless it always does."""

    def most_steps(self) -> int:
        return self.recipe.steps

    def expected_steps(self) -> int:
        return len(self.losses) if self.converged else self.recipe.steps

    def findings(self) -> dict[str, Any]:
        """The fields of a `Calibration` that are fitted with the object, as they are so far."""
        return {}

    @property
    def finished(self) -> bool:
        return self.converged or len(self.losses) >= self.most_steps()

    def step(self) -> float:
        """Take a step and return its loss. Raises if that or its gradient is not finite."""
        step = len(self.losses)
        _require_finite(self.prepare(step), step)
        with uninterrupted():
            self.whole = False
            self.losses.append(_require_finite(self.commit(step), step))
            self.whole = True
        return self.losses[-1]

    def solve(self) -> Tensor:
        """Take all the steps, on voxels, and return those in mm⁻¹."""
        while not self.finished:
            self.step()
        self.show()
        return self.image.values * self.image.scale

    def state(self) -> dict[str, Tensor]:
        """All that `restore` needs. The tensors are live: the next step changes them."""
        self.show()
        state = {f"image.{name}": value for name, value in self.image.stored_state().items()}
        for name in "losses", "converged", *self.STATE:
            if (x := attrgetter(name)(self)) is not None:
                held = x if isinstance(x, Values) else torch.from_numpy(np.array(x))
                state |= tensors_of(f"solver.{name}", held)
        return state

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """It takes the tensors for its own, one at a time."""
        names = [name for name in state if name.startswith("image.")]
        self.image.restore({n[len("image.") :]: state[n].to(self._device) for n in names})
        for name in "losses", "converged", *self.STATE:
            if (key := f"solver.{name}") not in state:
                continue
            path, _, own = name.rpartition(".")
            owner = attrgetter(path)(self) if path else self
            if isinstance(now := getattr(owner, own), Values | None):
                setattr(owner, own, values_of(key, state, self._device))
            elif isinstance(now, np.ndarray):
                setattr(owner, own, state[key].cpu().numpy())
            else:
                setattr(owner, own, state[key].tolist())


def _require_finite(value: Tensor | float, step: int) -> float:
    if not math.isfinite(value := float(value)):
        raise FloatingPointError(f"the loss or its gradient is not finite at step {step + 1}")
    return value
