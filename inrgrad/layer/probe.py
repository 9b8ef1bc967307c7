"""Before a step: finding what the user's functions read, and setting a check on each."""

from contextlib import nullcontext, suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..models.fusion import is_closed, uncompiled
from . import transforms
from .binding import Binding
from .blocks import TiledPrior
from .inr import CalledINR
from .recomputation import ClosedCheck, RecomputationCheck
from .replay import draws, seeded
from .traits import differ, repeats


class ModelProbe:
    """Of the INR, on a few `points`, and on those that `order` picks from them."""

    def __init__(self, inr: CalledINR, points: Tensor, order: Tensor, differentiable: bool) -> None:
        # A compiled module would compile again for each kind of call here.
        self._inr = inr = replace(inr, module=uncompiled(inr.module))
        self._points, self._order = points, order
        self._results: list[Tensor] = []
        self.random = False  # whether it draws from torch's generator

        def call() -> Tensor:
            with seeded(0, points.device) if self.random else nullcontext():
                return inr(points.clone())

        def first() -> Tensor:
            values, self.random = draws(lambda: inr(points[order]), points.device)
            return values

        if is_closed(inr.module):
            self.check: RecomputationCheck = ClosedCheck(inr.binding, call, inr.module)
            return
        self.check = RecomputationCheck(inr.binding, call)
        if differentiable:
            with inr.explained(points):
                self._results = inr.binding.discover(first, call)

    def still_repeats(self) -> bool:
        """An INR may have begun to mix its points only now, as one that started at 0 does."""
        if not self._results or self._points.is_meta:
            return True
        picked, self.check.expected = map(transforms.unwrapped, self._results)
        if self.random or not differ(self.check.expected[self._order], picked):
            return True
        with self._inr.binding.running():
            return repeats(replace(self._inr, autocast=None), self._points)

    def spoil_what_it_keeps(self) -> None:
        """A tensor that the INR keeps from a call is of a few points, and must give no gradient.

        So its last call makes a graph that refuses a backward pass.
        """
        if not self._results or self._inr.binding.transformed:
            return
        ended = False

        def unpack(tensor: Tensor) -> Tensor:
            if ended:
                raise RuntimeError(
                    "the loss uses a tensor that the INR kept from a call by the layer, which "
                    "evaluates it in many batches and keeps no graph; return (values, that tensor) "
                    "from the INR and penalise blocks.outputs in a Prior, or call the INR yourself "
                    "after the layer"
                )
            return tensor

        hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, unpack)
        with suppress(RuntimeError), hooks:  # torch.func within the INR allows no hooks
            self._inr(self._points.clone())
        ended = True


def prior_check(tiled: TiledPrior, differentiable: bool) -> RecomputationCheck:
    def call() -> Tensor:
        blocks = replace(tiled.trial, values=tiled.trial.values.clone())
        return tiled.terms(blocks).reshape(1, -1)

    check = RecomputationCheck(Binding("the prior", tiled.prior, {}), call)
    if differentiable:
        _, values = check.binding.discover(call, call)
        check.expected = transforms.unwrapped(values)
    # So that a fixed prior costs a GPU no wait.
    check.trusted = not tiled.trial.values.is_cpu and not check.binding.foreign
    return check
