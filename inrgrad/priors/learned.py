"""The learned prior, and the iteration that it was trained in.

    s ← −∇D(x) / L,    m ← 0.7 m + s
    u ← max(0, x + a s + b m + c u + network(…)) − x,    x ← x + u

D is the filtered data term, L its Lipschitz constant, and u the last update. refiner.py has the
network, which also sets a, b and c.
"""

import math
import random
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..geometry import Grid
from ..geometry.grid import compact_mask
from ..kernels.compact import Compact, Values, parts, squares
from ..kernels.pages import release_freed
from .refinement import refine
from .refiner import MOMENTUM, NEWEST, PERIOD, Refiner, State, trained

_kept_turned = cache(Refiner.turned)


@dataclass(frozen=True)
class LearnedPrior:
    """The shipped U-Net, for a `Surrogate` or `reconstruct`. It keeps the volume non-negative.

    It finds the scale and the noise of a scan by itself. `strength` is a factor on that noise.
    """

    strength: float = 1

    def __post_init__(self) -> None:
        checks.number("strength", self.strength, positive=True)


class LearnedIteration:
    """Its state beside the volume. The mean of the last iterates is kept as its `offset` from the
    volume, which is small enough for one byte a voxel."""

    spectrum: Any = None  # of the data term, as the steps so far have corrected it
    momentum = update = offset = spectrum  # volumes

    def __init__(
        self, grid: Grid, device: torch.device, noise: float, strength: float, version: int = NEWEST
    ) -> None:
        """`noise` is the deviation of a reading, in the units of the volume's projections."""
        self._grid, self._noise, self._strength = grid, noise, strength
        self._refiner = trained(grid.ndim, device, version)
        self._outside = (~compact_mask(grid)).to(device).contiguous()

    def lipschitz(self, value: Tensor, gradient: Values) -> Tensor:
        """A bound from below, which becomes tight before the steps could diverge."""
        return self.spectrum[0].maximum(squares(gradient) / (2 * value).clamp(min=1e-30))

    def advance(
        self, volume: Values, gradient: Values, lipschitz: Tensor, averaged: int, seed: int | None
    ) -> None:
        """Replace `volume` by the next iterate. The last step of a run has no `seed`.

        If `averaged` is above 0, the present one joins the mean as the last of so many. With no
        such mean, the last step leaves the result in `volume`.
        """
        self.spectrum = torch.cat([lipschitz[None], self.spectrum[1:]])
        descent = gradient.mul_(-1 / lipschitz)
        sums = lipschitz.new_zeros(2)
        for part in parts(descent):
            step = descent[part]
            self.momentum[part] = momentum = torch.add(step, self.momentum[part], alpha=MOMENTUM)
            sums += torch.stack([squares(step), squares(momentum)])
        state = volume, descent, self.momentum, self.update
        _, mean, noise_gain = self.spectrum[:, None]
        powers = State(
            *(
                x[None] / self._grid.runs.count
                for x in (squares(volume), *sums, squares(self.update))
            )
        )
        noise, coverage = noise_gain * self._noise / lipschitz, (mean / lipschitz).clamp(1e-3, 1)
        tuning = self._refiner.tuning(powers, noise, coverage, self._strength)
        for part in parts(volume) if averaged > 0 else ():
            now = State(*(x[part][None] for x in state))
            estimate = tuning.estimate(now).sub_(now.volume)
            self.offset[part] = (self.offset[part] - now.update).lerp_(estimate, 1 / averaged)[0]
        if seed is None and averaged <= 0:
            for part in parts(volume):
                volume[part] = tuning.estimate(State(*(x[part][None] for x in state)))[0]
        elif seed is not None:
            chance = random.Random(seed)
            shifts = [chance.randrange(PERIOD) for _ in volume.shape]
            mirrored = tuple(axis for axis in range(len(shifts)) if chance.random() < 0.5)
            # Turning takes longer than a small step, and a large run has no memory to spare.
            turned = Refiner.turned if isinstance(volume, Compact) else _kept_turned
            refiner = turned(self._refiner, mirrored, chance.random() < 0.5)
            if isinstance(volume, Compact):
                release_freed(math.prod(volume.shape))
            refine(refiner, tuning, state, shifts, self._outside)
