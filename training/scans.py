"""Small whole scans on the package's own projector, with the data term that its solvers use.

The data come from voxels of half the size, so edges are sharper than the truth's voxels.
"""

import math
import random

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from inrgrad import ConeBeam, FanBeam, Grid, ParallelBeam, Projector
from inrgrad.geometry import Geometry
from inrgrad.losses.ramp import Ramp, angular_nyquist
from inrgrad.preparation.noise import noise_level
from inrgrad.problem.data_term import DataTerm, blurred
from inrgrad.problem.levels import Level, box_blur, coarser, resampled
from inrgrad.problem.problem import Problem
from inrgrad.solvers.pdhg import Pdhg, PdhgRecipe
from training.tasks import Task


def projected_scan(fine: Tensor, chance: random.Random) -> Task | None:
    """Of a part cut from that periodic object. `None` if the part is nearly empty."""
    grid = Grid([side // 2 for side in fine.shape], 1.0)
    geometry, leaves_open = _geometry(grid, chance)
    small = Grid(fine.shape, 0.5)
    fine = fine * _outline(small, isinstance(geometry, ConeBeam), chance)
    truth = (functional.avg_pool2d if grid.ndim == 2 else functional.avg_pool3d)(fine[None], 2)[0]
    truth, projector = truth * grid.mask(), Projector(geometry, grid)
    if truth.std() < 0.02:
        return None
    sharp = chance.random() < 0.75
    clean = Projector(geometry, small)(fine) if sharp else projector(truth)
    y, noise = _measured(clean, chance)
    blur = box_blur(geometry, grid) * (sharp and chance.random() < 0.8)

    ramp = Ramp(None, 1, min(0.5, angular_nyquist(geometry.shape)))
    problem = Problem(geometry, y, grid, blur=blur)
    term = DataTerm(problem, ramp)
    lipschitz, mean, gain = term.spectrum()
    start = _by_tv(problem) if leaves_open else torch.zeros_like(truth)
    descent, response = -term(0 * truth)[1], ramp(torch.eye(y.shape[-1]))
    scaled = (x / lipschitz for x in (descent, response, gain * noise, mean))
    return Task(truth, grid.mask().contiguous(), start, *scaled, Projector(geometry, grid))


def _geometry(grid: Grid, chance: random.Random) -> tuple[Geometry, bool]:
    """With whether the views leave a wedge or a cone open."""
    side, turn = grid.shape[-1], chance.uniform(0, 360)
    pixel = chance.choice([0.55, 0.7, 1, 1, 1, 1, 1, 2] + [2] * 4 * (grid.ndim == 2))
    views = round(max(8, side / max(1, pixel) * _between(chance, 0.08, 1.3)))
    parallel, narrow = chance.random() < 0.3, chance.random() < 0.07
    arc = chance.uniform(70, 150) if narrow else 180 if parallel else chance.choice([360, 360, 215])
    angles, cols = turn + np.arange(views) * arc / views, math.ceil(1.08 * side / pixel)
    distance = side * _between(chance, 1.4, 6)
    if grid.ndim == 2 and parallel:
        return ParallelBeam(angles, cols, pixel), narrow
    if grid.ndim == 2:
        return FanBeam(angles, cols, 2 * pixel, distance, 2 * distance), narrow
    if parallel:
        return ParallelBeam(angles, (math.ceil(grid.shape[0] / pixel), cols), pixel), narrow
    tilt = chance.uniform(10, 45) * (chance.random() < 0.12)
    height = (grid.shape[0] + side * math.sin(math.radians(tilt))) / (1 - side / 2 / distance)
    shape = math.ceil(height / pixel), cols
    beam = ConeBeam(angles, shape, 2 * pixel, distance, 2 * distance, tilt_deg=tilt)
    return beam, narrow or tilt > 0


def _outline(grid: Grid, closed: bool, chance: random.Random) -> Tensor:
    """A rounded shape in the field of view, which ends within the grid's height if `closed`."""
    power, size = chance.choice([2, 2, 2, 3, 4]), chance.uniform(0.6, 0.97)
    size *= 2 ** (1 / power - 0.5)  # its corners stay in the circle
    terms = []
    for axis, places in enumerate(grid.positions()):
        along = grid.ndim == 3 and axis == 0
        half = grid.extent[axis] / 2 * (0.95 if along else size) * chance.uniform(0.8, 1)
        term = torch.from_numpy(np.abs(places / half) ** (6 if along else power)).float()
        terms.append((term * (closed or not along)).view(-1, *[1] * (grid.ndim - 1 - axis)))
    depth = (1 - sum(terms) ** (1 / power)) * size * grid.shape[-1] / 2
    return (0.5 + depth / _between(chance, 1, 5)).clamp_(0, 1)


def _measured(clean: Tensor, chance: random.Random) -> tuple[Tensor, float]:
    """With noise and a scanner's faults; and the deviation that a plan would find."""
    unit, photons = _between(chance, 0.5, 4) / float(clean.max()), _between(chance, 3e2, 1e6)
    errors = torch.randn_like(clean) * (unit * clean / 2).exp() / (unit * photons**0.5)
    solid = clean > 0.1 * clean.max()
    deviation, spread = float(errors[solid].std()), 0.0
    if chance.random() < 0.3:  # a scintillator spreads the light
        errors = blurred(errors, spread := chance.uniform(0.05, 0.4))
    if chance.random() < 0.3:  # rings
        errors += deviation * _between(chance, 0.05, 0.6) * torch.randn_like(clean[0])
    if chance.random() < 0.2:  # the object trembles
        shifts = _between(chance, 0.02, 0.2) * torch.randn(len(clean), *[1] * (clean.ndim - 1))
        errors += shifts * torch.gradient(clean, dim=-1)[0]
    found = noise_level(clean + errors, solid, order=4)
    return clean + errors, found * max(1, deviation / found) ** (chance.random() * (spread > 0))


def _by_tv(problem: Problem) -> Tensor:
    """As a warm start."""
    level = Level.of(problem.geometry, 2, coarser(problem.grid, 2.5))
    image = Pdhg(level.problem(problem), PdhgRecipe(steps=60, long_steps=50)).solve()
    return resampled(image, level.grid, problem.grid) * problem.grid.mask()


def _between(chance: random.Random, low: float, high: float) -> float:
    return low * (high / low) ** chance.random()
