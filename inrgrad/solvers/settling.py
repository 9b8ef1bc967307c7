"""When a run with the learned prior has settled.

Each step turns and shifts the prior at random, so the iterates never stand still. Once they only
scatter about a mean, one move is at 120° to the next. While they drift, the two point the same way.
A run from a good start can also end once its moves have shrunk to a share of the first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..layer.ranks import Ranks
from .base import Recipe, Solver

SAMPLE = 1 << 18  # voxels, about, whose moves are followed
_STEADY = 0.9  # a move over the one before, from which they no longer shrink


@dataclass(frozen=True, kw_only=True)
class SettlingRecipe(Recipe):
    """With `most_steps`, the data decide the length of a run, and `steps` is a usual one."""

    most_steps: int = 0
    earliest: int = 12  # step at which it can have settled; the first ones overshoot
    move: int = 3  # steps
    settled: float = -0.2  # the cosine between two moves, of which scatter alone gives -1/2
    shrunk: float = 0.0  # a move's length over the first one's, at which it has settled too
    tail: int = 10  # the steps that follow


class Settling:
    """`end` is the number of steps in all. Until that is known, it is the most."""

    marks: Tensor | None = None  # the sampled voxels, before and after the last move
    first: Tensor | None = None  # the first move's length

    def __init__(self, recipe: SettlingRecipe, ranks: Ranks) -> None:
        self._recipe, self._ranks, self.end = recipe, ranks, recipe.most_steps or recipe.steps

    def expected(self, done: int) -> int:
        if self.end != self._recipe.most_steps:
            return self.end
        return min(self.end, max(self._recipe.steps, done + self._recipe.tail + 1))

    def observe(self, done: int, sample: Callable[[], Tensor]) -> None:
        """After so many steps."""
        recipe = self._recipe
        if not recipe.most_steps or done % recipe.move or done + recipe.tail >= self.end:
            return
        now = sample().flatten()[None]
        marks = now.clone() if self.marks is None else torch.cat([self.marks, now])
        self.marks = marks[-2:]
        if len(marks) == 2:
            self.first = marks.diff(dim=0).norm()[None]
        if len(marks) == 3 and done >= recipe.earliest:
            before, last = marks.diff(dim=0)
            lengths = before.norm(), last.norm()
            excess = (before @ last - recipe.settled * lengths[0] * lengths[1])[None]
            # A good start rings at first, and its moves then turn back too.
            if recipe.shrunk and self.first is not None:
                excess = excess.maximum(_STEADY * lengths[0] - lengths[1])
                excess = excess.minimum(lengths[1] - recipe.shrunk * self.first)
            if self._ranks.sum(excess) <= 0:  # so that all decide alike
                self.end = done + recipe.tail


class SettlingSolver(Solver):
    """Its `start` sets `settling`."""

    STATE: ClassVar[tuple[str, ...]] = "settling.end", "settling.marks", "settling.first"
    settling: Settling

    def most_steps(self) -> int:
        return self.settling.end

    def expected_steps(self) -> int:
        return self.settling.expected(len(self.losses))
