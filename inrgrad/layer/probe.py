"""Before a step: finding what the user's functions read, and setting a check on each."""

from dataclasses import replace

from torch import Tensor

from ..models.fusion import is_closed, uncompiled
from ..priors.probe import inner_terms
from . import transforms
from .binding import Binding
from .blocks import TiledPrior
from .inr import CalledINR
from .recomputation import ClosedCheck, RecomputationCheck
from .traits import differ, repeats


class ModelProbe:
    """Of the INR, on a few `points`, and on the same in the `order` of a shuffle."""

    def __init__(self, inr: CalledINR, points: Tensor, order: Tensor, differentiable: bool) -> None:
        # A compiled module would compile again for each kind of call here.
        self._inr = inr = replace(inr, module=uncompiled(inr.module))
        self._points, self._order = points, order
        self._results: list[Tensor] = []

        def call() -> Tensor:
            return inr(points.clone())

        if is_closed(inr.module):
            self.check: RecomputationCheck = ClosedCheck(inr.binding, call, inr.module)
            return
        self.check = RecomputationCheck(inr.binding, call)
        if differentiable:
            with inr.explained(points):
                self._results = inr.binding.discover(lambda: inr(points[order]), call)

    def conclude(self, noisy: bool) -> None:
        """A `noisy` INR has had its warning. Another may have begun to mix its points only now."""
        self.check.trusted = noisy
        if not self._results or noisy or self._points.is_meta:
            return
        shuffled, self.check.expected = map(transforms.unwrapped, self._results)
        if differ(self.check.expected[self._order], shuffled):
            with self._inr.binding.running():
                repeats(replace(self._inr, autocast=None), self._points)


def prior_check(tiled: TiledPrior, differentiable: bool) -> RecomputationCheck:
    def call() -> Tensor:
        blocks = replace(tiled.trial, values=tiled.trial.values.clone())
        return inner_terms(tiled.prior, blocks).reshape(1, -1)

    check = RecomputationCheck(Binding("the prior", tiled.prior, {}), call)
    if differentiable:
        _, values = check.binding.discover(call, call)
        check.expected = transforms.unwrapped(values)
    # So that a fixed prior costs a GPU no wait.
    check.trusted = not tiled.trial.values.is_cpu and not check.binding.foreign
    return check
