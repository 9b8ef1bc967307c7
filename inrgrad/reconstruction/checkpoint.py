"""The state of a run on disk.

The file holds the recipe and the grid that the options led to, so a release whose defaults differ
still continues the run as it began. Version 2 added the prior, and the calibration.
"""

import time
import warnings
from dataclasses import asdict
from pathlib import Path

import torch

from ..calibration.findings import Calibration
from ..calibration.storage import with_calibration
from ..io.output.atomic import atomic_write, check_destination
from ..io.output.tensor_file import TensorFile
from .field import Field
from .identity import Identity
from .recipe import AnyRecipe, stored_recipe
from .training import Training

SECONDS = 120  # between two saves, by default


def read_checkpoint(path: Path) -> TensorFile | None:
    """The checkpoint at `path` if there is one. Raises unless the next can be written there."""
    check_destination(path, overwrite=True)
    return TensorFile.read(path, "checkpoint") if path.exists() else None


class Checkpoint:
    """The file of one run. `stored` is what to continue from, and `step` what the file holds."""

    def __init__(self, path: Path, stored: TensorFile | None, seconds: float = SECONDS) -> None:
        self.path, self.stored, self._seconds = path, stored, seconds
        self.step: int = stored.content["steps_done"] if stored else 0
        self._tried_at = time.monotonic()

    def plan(self) -> tuple[Field, AnyRecipe]:
        """The stored run's recipe, and its field before any training."""
        assert self.stored is not None
        content = self.stored.content
        return Field.from_description(content["field"]), stored_recipe(content["recipe"])

    def restore(self, training: Training) -> None:
        assert self.stored is not None
        training.restore(self.stored.under("state."))
        self.stored = None

    def is_due(self) -> bool:
        return time.monotonic() - self._tried_at >= self._seconds

    def save(self, training: Training, identity: Identity, found: Calibration | None) -> None:
        """A failure only warns: the disk may have room again by the time the run ends."""
        if training.steps_done > self.step:
            try:
                stored = with_calibration(_file_of(training, identity), found)
                with atomic_write(self.path, overwrite=True) as file:
                    stored.write(file)
                self.step = training.steps_done
            except (OSError, FloatingPointError) as error:
                warnings.warn(f"no checkpoint was saved: {error}", stacklevel=2)
        self._tried_at = time.monotonic()


def _file_of(training: Training, identity: Identity) -> TensorFile:
    state = training.state()
    for name, tensor in state.items():
        # The extremes take no memory. If they are not finite, the earlier file is worth more.
        if tensor.numel() and not torch.stack(tensor.aminmax()).isfinite().all():
            raise FloatingPointError(f"{name} holds NaN or infinity")
    content = {
        "steps_done": training.steps_done,
        "recipe": asdict(training.recipe),
        "field": training.field.description(),
    }
    tensors = {f"state.{name}": tensor for name, tensor in state.items()}
    return TensorFile("checkpoint", content | identity.content(), tensors | identity.tensors())
