"""One call of the layer: a step for each frame, and the functions that they evaluate."""

import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from torch import Tensor

from ..memory import foreign_allocations
from .gradient import Gradient
from .recomputation import RecomputationCheck
from .step import Step
from .times import Times


@dataclass(frozen=True, eq=False)
class Call:
    """`step` is for all the chosen views. `rechecks` are the INR's, then any prior's."""

    step: Step
    times: Times | None
    rechecks: list[RecomputationCheck]
    differentiable: bool

    @property
    def tensors(self) -> list[Tensor]:
        return [tensor for check in self.rechecks for tensor in check.binding.tensors]

    @foreign_allocations()
    def project(self, tensors: Sequence[Tensor]) -> tuple[Tensor | None, ...]:
        """What `Step.project` returns. Of several frames, nothing the size of a volume is kept."""
        with ExitStack() as stack:
            for check in self.rechecks:
                stack.enter_context(check.binding.running())
            results = self._project_frames() if self._has_frames else self.step.project()
        for check, part in self._parts(len(tensors)) if self.differentiable else ():
            check.record(tensors[part])
        return results

    def _project_frames(self) -> tuple[Tensor | None, ...]:
        shape = self.step.projector._shape_of(self.step.views)
        z, penalty = None, None
        for step, places, share in self._frames():
            some, _, term = step.project()[:3]
            if z is None:
                z = some.new_empty((*some.shape[: -len(shape)], *shape))
            z.index_copy_(z.ndim - len(shape), places.to(z.device, non_blocking=True), some)
            if term is not None:
                penalty = share * term if penalty is None else penalty + share * term
        return z, None, penalty, None

    def steps(
        self, by_z: Tensor | None, by_x: Tensor | None, by_prior: Tensor | None
    ) -> Iterator[tuple[Step, tuple[Tensor | None, ...]]]:
        """Each frame's step, with its part of the loss's derivatives."""
        if not self._has_frames:
            yield self.step, (by_z, by_x, by_prior)
            return
        axis = -len(self.step.projector.projection_shape)
        for step, places, share in self._frames():
            own = None
            if by_z is not None:
                own = by_z.index_select(axis, places.to(by_z.device, non_blocking=True))
            yield step, (own, None, None if by_prior is None else share * by_prior)

    @contextmanager
    def gradients(
        self, tensors: Sequence[Tensor], wanted: Sequence[bool]
    ) -> Iterator[list[Gradient]]:
        """One for each check, whose function is confirmed and bound to these tensors."""
        with ExitStack() as stack:
            yield [
                stack.enter_context(check.gradient(tensors[part], wanted[part], self.step.inr.half))
                for check, part in self._parts(len(tensors))
            ]

    @property
    def _has_frames(self) -> bool:
        return self.times is not None and len(self.times.places) > 1

    def _parts(self, count: int) -> Iterator[tuple[RecomputationCheck, slice]]:
        own = len(self.rechecks[0].binding.tensors)
        return zip(self.rechecks, (slice(own), slice(own, count)), strict=False)

    def _frames(self) -> Iterator[tuple[Step, Tensor, float]]:
        assert self.times is not None
        whole, source = self.step, random.Random(self.step.sampler.random[0])
        for frame, (places, share) in enumerate(
            zip(self.times.places, self.times.shares, strict=True)
        ):
            numbers = tuple(source.getrandbits(62) for _ in range(3))
            step = replace(
                whole,
                inr=replace(whole.inr, frame=frame),
                views=places if whole.views is None else whole.views[places],
                detector=None if whole.detector is None else whole.detector.select(places),
                sampler=replace(whole.sampler, random=numbers),
            )
            yield step, places, share
