"""Writing a result, with progress."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..geometry import Grid
from ..io.output.results import Outputs
from ..io.output.tensor_file import TensorFile
from ..io.output.volumes import Slabs
from .console import Update, progress, say


def save_volume(
    outputs: Outputs,
    grid: Grid,
    slabs: Slabs,
    facts: Mapping[str, Any],
    losses: Sequence[float] = (),
    model: TensorFile | None = None,
) -> None:
    with progress("slice", shown=grid.ndim == 3) as update:
        watched = _reported(slabs, grid.shape[0], update)
        written = outputs.write(grid, watched, facts, losses=losses, model=model)
    for path in written:
        say(f"wrote {path}")


def _reported(slabs: Slabs, depth: int, update: Update) -> Slabs:
    for first, slab in slabs:
        yield first, slab
        update(first + len(slab), depth, None)
