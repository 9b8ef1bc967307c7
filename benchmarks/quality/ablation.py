"""What each ingredient of `--model hash --prior tv` is worth, on its small development scans.

Each row changes one thing. The runs take 200 steps, and the disc has no sub-voxels.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.ndimage
import torch
from torch.nn.functional import avg_pool1d, avg_pool2d

from benchmarks import cases, report
from benchmarks.cases import Case
from inrgrad import FanBeam, Grid, Projector, Scan, reconstruct
from inrgrad.phantoms import add_poisson_noise
from inrgrad.reconstruction.validation import Rules
from inrgrad.representations import network
from inrgrad.solvers.adam import PRESETS, AdamRecipe

CHANGES: dict[str, dict[str, Any]] = {
    "none": {},
    "no prior": {"strength": 0},
    "half the weight": {"strength": AdamRecipe.strength / 2},
    "twice the weight": {"strength": AdamRecipe.strength * 2},
    "a constant weight": {"first_strength": 0},
    "no sub-voxels": {"subvoxels": 0},
    "no coarse steps": {"coarse_share": 0},
    "FLS, the whole ramp": {"knee_factor": None},
    "LS, no ramp": {"knee_factor": 1e-2},
    "all views in each step": {"subset": None},
    "momentum 0.9": {"momentum": 0.9},
    "n/16": {"fraction": 1 / 16},
    "uniform sampling": {"sampling": "uniform"},
    "importance sampling at n/4": {"sampling": "importance", "fraction": 1 / 4},
    "no softplus": {"sharpness": 0},
    "no hidden layer": {"depth": 0},
}


def binned_disc() -> Case:
    """HTC `ta` from 24 views, with pixels and voxels twice as large."""
    full = cases.htc("ta", 24)
    fan = full.scan.geometry
    geometry = FanBeam(fan.angles_deg, 280, 2 * fan.det_spacing[0], fan.sod, fan.sdd)
    scan = Scan(avg_pool1d(full.scan.projections, 2), geometry)
    reference, scored = (avg_pool2d(x[None].float(), 2)[0] for x in (full.reference, full.scored))
    return Case(scan, Grid((256, 256), 2 * full.grid.spacing[0]), reference, scored == 1)


def head_slice() -> Case:
    """One slice from 32 fan-beam views, simulated on a raster five times as fine."""
    grid, fine = Grid((64, 64), 3.2), Grid((320, 320), 0.64)
    section = cases.head_volume()[30]
    raster = scipy.ndimage.zoom(section, 5, np.float32, mode="reflect", grid_mode=True)
    raster = torch.from_numpy(raster).clamp_(min=0) * fine.mask()
    geometry = FanBeam(np.arange(32) * 200 / 32, 96, 3.3, 1000, 1500)
    scan = Scan(add_poisson_noise(Projector(geometry, fine)(raster), 1e6), geometry)
    return Case(scan, grid, avg_pool2d(raster[None], 5)[0], grid.mask())


SMALL: dict[str, Callable[[], Case]] = {
    "forbild": lambda: cases.forbild(45, size=128),
    "disc": binned_disc,
    "head": head_slice,
}


def main(argv: list[str] | None = None) -> None:
    arguments = report.parser(__doc__, cases=SMALL, changes=CHANGES).parse_args(argv)
    table = report.Report("ablation", arguments)
    problems = {name: SMALL[name]() for name in arguments.cases}
    steps = max(1, round(200 * arguments.scale))
    for change in arguments.changes:
        row, start = {"change": change}, time.process_time()
        for name, case in problems.items():
            volume = _changed(case, steps, 1 << (14 if name == "head" else 16), CHANGES[change])
            row[f"{name} (dB)"] = f"{case.score(volume).psnr:.2f}"
        table.add(row | {"processor seconds": round(time.process_time() - start)})
    table.finish()


def _changed(case: Case, steps: int, subvoxels: int, changes: dict[str, Any]) -> torch.Tensor:
    changes = dict(changes)
    with (
        patch.dict(Rules.subvoxels, default=changes.pop("subvoxels", subvoxels)),
        patch.object(network, "SHARPNESS", changes.pop("sharpness", network.SHARPNESS)),
        patch.dict(network.HASH_SIZES, depth=changes.pop("depth", network.HASH_SIZES["depth"])),
        patch.dict(PRESETS, default=replace(PRESETS["default"], **changes)),
    ):
        options = {"model": "hash", "prior": "tv", "device": "cpu"}
        return reconstruct(case.scan, case.grid, steps=steps, **options).volume


if __name__ == "__main__":
    main()
