"""Reading back a volume that a run wrote, by its record."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...geometry import Grid
from ..containers.choice import array_in
from ..containers.stored import Stack
from ..errors import decoding
from ..frames import Frames
from ..images import open_image
from ..inputs import protect
from .volumes import ending_of


@dataclass(frozen=True)
class Finished:
    grid: Grid
    record: dict[str, Any]
    frames: Frames

    @classmethod
    def of(cls, path: Path) -> "Finished":
        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path}; pass a volume that is one file")
        ending, beside = ending_of(path), path.with_name(f"{path.name}.json")
        if not beside.is_file():
            raise FileNotFoundError(f"{path} needs its record, {beside.name}, beside it")
        protect(path, beside)
        with decoding(beside, "a record of inrgrad"):
            record = json.loads(beside.read_bytes())
            volume = record["volume"]
            shape, spacing = np.array(volume["shape"]), np.array(volume["spacing_mm"])
            center = volume["origin_mm"] + spacing * (shape - 1) / 2
            grid = Grid(shape.tolist(), spacing, center, fov=None)
        if isinstance(record.get("time"), list):
            raise ValueError(f"{path} holds several times; render the model again instead")
        if volume["unit"] != "1/mm" or "window" in volume:
            raise ValueError(
                f"{path} does not hold floats in 1/mm; convert the volume that it was made from, "
                "or render the model"
            )
        plain = ending in (".tif", ".tiff", ".npy")
        frames = open_image(path) if plain else Stack(array_in(path, None))
        if (found := (len(frames), *frames.shape)) != (1, *grid.shape)[-3:]:
            raise ValueError(f"{path} has shape {found}, but {beside.name} states {grid.shape}")
        return cls(grid, record, frames)

    def slabs(self) -> Iterator[tuple[int, torch.Tensor]]:
        for index in range(len(self.frames)):
            plane = torch.from_numpy(np.array(self.frames.read(index), "f4"))
            yield index, plane[None] if self.grid.ndim == 3 else plane
