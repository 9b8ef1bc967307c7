"""Models and checkpoints of versions 1 and 2, as those of version 3."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..io.output.tensor_file import TensorFile

_SOLVERS = {"descent": "learned-iterative", "primal-dual": "pdhg", "materials": "fista"}
_RENAMED = {
    "gain": "data_weight",
    "first_press": "first_penalty",
    "last_press": "last_penalty",
    "hold": "threshold",
    "descent.volume": "image.values",
    "solver.x": "image.values",
    "descent.response": "solver.spectrum",
    "descent.pulls": "solver.momentum",
    "descent.move": "solver.update",
    "descent.drift": "solver.offset",
    "materials.levels": "solver.wells",
    "materials.": "solver.",
    "field.": "image.",
    "losses": "solver.losses",
}


def upgraded(file: TensorFile) -> TensorFile:
    if file.version not in (1, 2):
        return file
    content, tensors = dict(file.content), {}
    field = content["image"] = content.pop("field")
    for name in file.tensors:
        key = name.removeprefix("state.")
        old = next((old for old in _RENAMED if key.startswith(old)), "")
        tensors[_RENAMED.get(old, "") + key[len(old) :]] = file.tensors[name]
    if (field["arguments"].get("levels"), field["arguments"].get("depth")) == (1, 0):
        # Voxels were the table of a hash grid, in lines along z, and at least two along each axis.
        content["image"] = {name: field[name] for name in ("grid", "support", "scale")}
        prefix, (*depth, rows, cols) = "image." * (file.kind != "model"), field["support"]["shape"]
        for name in [name for name in tensors if name.startswith(f"{prefix}network.")]:
            if len(table := tensors.pop(name)) and name.endswith("table"):
                lines = table.view(max(2, rows), max(2, cols), -1)[:rows, :cols].permute(2, 0, 1)
                tensors.setdefault(f"{prefix}values", lines[: depth[0]] if depth else lines[0])
    if "solver.place" in tensors:
        level, tensors["solver.misfit"], tensors["solver.loss"] = tensors.pop("solver.place")
        tensors["solver.level"] = level.long()
    if file.kind == "checkpoint":
        content |= _run_of(content)
    return replace(file, content=content, tensors=tensors)


def _run_of(content: dict[str, Any]) -> dict[str, Any]:
    recipe = {_RENAMED.get(name, name): value for name, value in content["recipe"].items()}
    solver = _SOLVERS.get(recipe.pop("kind", ""), "adam") + "-compact" * recipe.pop(
        "compact", False
    )
    plan = {
        "representation": "network" if solver == "adam" else "voxels",
        "solver": solver,
        "prior": recipe.pop("prior", "tv" if recipe.get("weight") else "none"),
        "reason": "An earlier release began this run so.",
    }
    if solver == "adam":  # short sides were doubled, but not those of a mask or of a thin grid
        grid = content["image"]["support"]
        shape, spacing = np.array(grid["shape"]), np.array(grid["spacing"])
        halved = (spacing < 1.5 * spacing.min()) & (shape >= 32) & (type(grid["fov"]) is not dict)
        recipe["coarse_shape"] = np.where(halved, (shape + 1) // 2, shape).tolist()
    options = dict.fromkeys(("prior", "calibrate", "materials", "hann")) | content["options"]
    weighting = recipe.pop("weighting", None)
    return {"plan": plan, "recipe": recipe, "weighting": weighting, "options": options}
