"""The state of a run on disk.

The file holds the plan, the recipe and the grid that the options led to, so a release whose
defaults differ still continues the run as it began.
"""

import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_type_hints

import torch

from ..calibration.findings import Calibration
from ..calibration.storage import with_calibration
from ..io.output.atomic import atomic_write, check_destination
from ..io.output.tensor_file import TensorFile
from ..problem.weights import Weighting
from ..representations.metal import stored_metal, with_metal
from ..solvers.base import Solver
from .identity import Identity
from .migration import upgraded
from .plan import Plan, Setup, solver_named
from .result import stored_image
from .trials import Findings

SECONDS = 120  # between two saves, by default


def read_checkpoint(path: Path) -> TensorFile | None:
    """The checkpoint at `path` if there is one. Raises unless the next can be written there."""
    check_destination(path, overwrite=True)
    return (
        upgraded(TensorFile.read(path, "checkpoint", "slab checkpoint")) if path.exists() else None
    )


def stored_setup(stored: TensorFile, model: object) -> Setup:
    """With its image as it was before the first step."""
    plan, weighting = Plan(**stored.content["plan"]), stored.content["weighting"]
    recipe = get_type_hints(solver_named(plan.solver))["recipe"](**stored.content["recipe"])
    image = stored_image(stored, model if isinstance(model, torch.nn.Module) else None)
    blur, found = stored.content.get("blur", 0.0), Findings(**stored.content.get("findings", {}))
    weighting = weighting and Weighting(**weighting)
    return Setup(plan, image, recipe, weighting, blur, found, metal=stored_metal(stored))


class Checkpoint:
    """The file of one run. `stored` is what to continue from, and `step` what the file holds."""

    def __init__(self, path: Path, stored: TensorFile | None, seconds: float = SECONDS) -> None:
        self.path, self.stored, self.seconds = path, stored, seconds
        self.step: int = stored.content["steps_done"] if stored else 0
        self._tried_at = time.monotonic()

    def is_due(self) -> bool:
        return time.monotonic() - self._tried_at >= self.seconds

    def save(self, setup: Setup, solver: Solver, run: Identity, found: Calibration | None) -> None:
        """A failure only warns: the disk may have room again by the time the run ends."""
        if len(solver.losses) > self.step:
            try:
                stored = with_calibration(
                    with_metal(_file_of(setup, solver, run), setup.metal), found
                )
                with atomic_write(self.path, overwrite=True) as file:
                    stored.write(file)
                self.step = len(solver.losses)
            except (OSError, FloatingPointError) as error:
                warnings.warn(f"no checkpoint was saved: {error}", stacklevel=2)
        self._tried_at = time.monotonic()


def _file_of(setup: Setup, solver: Solver, run: Identity) -> TensorFile:
    state = solver.state()
    for name, tensor in state.items():
        # The extremes take no memory. If they are not finite, the earlier file is worth more.
        if (
            tensor.numel()
            and tensor.is_floating_point()
            and not torch.stack(tensor.aminmax()).isfinite().all()
        ):
            raise FloatingPointError(f"{name} holds NaN or infinity")
    content = {"steps_done": len(solver.losses)} | setup_content(setup)
    return TensorFile("checkpoint", content | run.content, state | run.tensors)


def setup_content(setup: Setup) -> dict[str, Any]:
    """What `stored_setup` reads."""
    return {
        "plan": asdict(setup.plan),
        "recipe": asdict(setup.recipe),
        "weighting": setup.weighting and asdict(setup.weighting),
        "blur": setup.blur,
        "findings": asdict(setup.findings),
        "image": setup.image.description(),
    }
