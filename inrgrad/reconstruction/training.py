"""Fits a field to a scan, one step at a time."""

import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..geometry import Grid
from ..scan import Scan
from .adam import AdamFit
from .descent import Descent, DescentRecipe
from .field import Field
from .materials.segmenting import MaterialsRecipe, Segmenting
from .primal_dual import PrimalDual, PrimalDualRecipe
from .recipe import AnyRecipe, recipe_for
from .result import Reconstruction
from .settings import Settings


class Training:
    """A step depends on the recipe, the state and its own number alone, so a run can resume.

    A `field` with its `recipe` takes the place of those that the settings lead to. With a process
    `group` the ranks divide each step, and all hold the same state.
    """

    def __init__(
        self,
        scan: Scan,
        grid: Grid,
        settings: Settings,
        group: Any = None,
        *,
        field: Field | None = None,
        recipe: AnyRecipe | None = None,
    ) -> None:
        if field is None or recipe is None:
            field, recipe = recipe_for(scan, grid, settings)
        self.field, self.recipe = field.to(settings.torch_device()), recipe
        self.steps = recipe.steps
        self.losses: list[float] = []
        self.whole = True  # false once an error has left an update half done
        self._fit: AdamFit | Descent | PrimalDual | Segmenting
        if isinstance(recipe, DescentRecipe):
            self._fit = Descent(scan, self.field, recipe, settings, group)
        elif isinstance(recipe, PrimalDualRecipe):
            self._fit = PrimalDual(scan, self.field, recipe, settings)
        elif isinstance(recipe, MaterialsRecipe):
            self._fit = Segmenting(scan, self.field, recipe, settings)
        else:
            self._fit = AdamFit(scan, self.field, recipe, settings, group)

    @property
    def steps_done(self) -> int:
        return len(self.losses)

    def learned(self) -> dict[str, Any]:
        """The fields of a `Calibration` that are fitted with the object, as they are so far."""
        if not isinstance(self._fit, Segmenting):
            return {}
        curve = {"hardening": self._fit.hardening} if self._fit.hardening else {}
        return {"attenuations": self._fit.attenuations, **curve}

    def step(self) -> float:
        """Take a step and return its loss. If that is not finite, raise and change nothing."""
        step = self.steps_done
        loss, check = self._fit.prepare(step)
        if not math.isfinite(loss + check):
            what = "gradient" if math.isfinite(loss) else "loss"
            raise FloatingPointError(f"the {what} is not finite at step {step + 1}")
        with _uninterrupted():
            self.whole = False
            self._fit.commit(step)
            self.losses.append(loss)
            self.whole = True
        return loss

    def state(self) -> dict[str, Tensor]:
        """All that `restore` needs. The tensors are live: the next step changes them."""
        if not isinstance(self._fit, Descent):  # whose own state holds the volume
            self._fit.settle()
        state = {f"field.{name}": value for name, value in self.field.state_dict().items()}
        losses = torch.tensor(self.losses, dtype=torch.float64)
        return state | self._fit.state() | {"losses": losses}

    def restore(self, state: dict[str, Tensor]) -> None:
        prefix = "field."
        self._fit.restore(state)
        self.field.load_state_dict(
            {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}
        )
        self.losses = state["losses"].tolist()

    def result(self) -> Reconstruction:
        self._fit.settle()
        if isinstance(self._fit, Descent) and _ran_away(self.losses):
            warnings.warn(
                "the learned prior led away from the data, so do not trust the result; "
                'lower prior_weight, or use the prior "tv"',
                stacklevel=2,
            )
        return Reconstruction(self.field.grid, self.field, self.losses)


def _ran_away(losses: list[float]) -> bool:
    return bool(losses) and losses[-1] > max(10 * min(losses), 1e-4 * losses[0])


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    arrived: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: arrived.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        for arguments in arrived:
            handler(*arguments)
