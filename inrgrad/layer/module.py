"""The layer that users see: its options, and how they turn into one step."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Numbers, Views
from ..geometry.coordinates import Coordinates, axis_coordinates
from ..memory import Estimate, parse_size
from ..priors.interface import DifferencePrior, Prior
from ..priors.probe import Several, described, has_kernel, require_prior
from ..projectors.base import BaseProjector
from ..projectors.operator import as_projector
from ..projectors.projector import Projector
from . import transforms
from .binding import Binding
from .blocks import TiledPrior
from .call import Call
from .function import SampledProjection
from .inr import BatchedINR, CalledINR
from .placement import Placement
from .plan import Job, Path, Plan
from .probe import ModelProbe, prior_check
from .ranks import Ranks
from .sampling import Sampler, Sampling
from .step import Step
from .times import Times
from .traits import Traits, cause_of_noise, warn_if_clamped, warn_of_noise

Priors: TypeAlias = Prior | Sequence[Prior]

_MOST_PLANS = 64  # remembered, one for each size of sample and of subset


class INRProjection(nn.Module):
    """Projects an INR without a graph, and gives it an unbiased gradient from a sample of voxels.

    Args:
        inr: a module from `(N, d)` coordinates to `(N,)`, `(N, 1)` or `(N, channels)` values. It
            may return a tuple, whose other tensors are not projected and go to a prior.
        projector: a `Projector`, a LEAP model, or any linear operator with an adjoint.
        fraction: the share of the field of view that each backward pass samples. 1 is exact.
        sampling: "uniform" as in the paper; "stratified", evenly spread; or "importance", by the
            size of the loss's derivative.
        count: the number of voxels to sample, in place of `fraction`.
        seed: seeds `layer.generator`. Without one, samples follow `torch.manual_seed`.
        coordinates: the grid's longest side spans [0, 1] ("unit") or [-1, 1] ("centered"), or the
            coordinates are in "mm".
        path: "streamed" never holds the volume and "dense" does. "auto" streams if it can, but
            keeps the values of a small grid for a prior or a learned geometry.
        chunk_size: the most voxels to evaluate at once. By default it is tuned to the INR.
        memory_limit: bytes, or text such as "2GB". Path and chunks are chosen to fit it.
        precision: "bfloat16" runs the INR under autocast.
        group: a `torch.distributed` process group, whose ranks then divide every step.
    """

    def __init__(
        self,
        inr: nn.Module,
        projector: Any,
        fraction: float = 1 / 16,
        sampling: Sampling = "uniform",
        *,
        count: int | None = None,
        seed: int | None = None,
        coordinates: Coordinates = "unit",
        path: Path = "auto",
        chunk_size: int | None = None,
        memory_limit: float | str | None = None,
        precision: Literal["float32", "bfloat16"] = "float32",
        group: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(inr, nn.Module):
            raise TypeError(f"the INR must be a torch.nn.Module, got {type(inr).__name__}")
        if isinstance(inr, nn.parallel.DistributedDataParallel):
            raise TypeError("wrap the whole layer in DistributedDataParallel, and not its INR")
        self.inr = inr
        self.projector = as_projector(projector)
        self.fraction, self.count, self.sampling = fraction, count, sampling
        self._sampler()
        self._coordinates = checks.choice("coordinates", coordinates, get_args(Coordinates))
        warn_if_clamped(inr, coordinates)
        self._path = checks.choice("path", path, get_args(Path))
        if path == "streamed" and not isinstance(self.projector, Projector):
            raise ValueError(
                'path="streamed" needs an inrgrad.Projector; this projector takes whole volumes'
            )
        self._chunk_size = None if chunk_size is None else checks.integer("chunk_size", chunk_size)
        self._memory_limit = None if memory_limit is None else parse_size(memory_limit)
        self._precision = checks.choice("precision", precision, ("float32", "bfloat16"))
        self._ranks = Ranks(group)
        self.generator = None
        if seed is not None:
            if checks.integer("seed", seed, minimum=0) >= 2**64:
                raise ValueError(f"seed must be under 2^64, got {seed}")
            self.generator = torch.Generator().manual_seed(int(seed))
        self._ranks_match = False
        self._forget()

    def _forget(self) -> None:
        """Drop what earlier steps found out."""
        self._placement: Placement | None = None
        self._tiled: TiledPrior | None = None
        self._plans: dict[Job, Plan] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placement": None, "_tiled": None, "_plans": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()  # a pickle from 0.1 holds them, in their form of then

    def extra_repr(self) -> str:
        size = f"fraction={self.fraction:g}" if self.count is None else f"count={self.count}"
        return f"{size}, sampling={self.sampling!r}"

    def forward(
        self,
        views: Views | None = None,
        return_volume: bool = False,
        *,
        prior: Priors | None = None,
        condition: Tensor | None = None,
        times: Numbers | None = None,
    ) -> Any:
        """The projections `z` of all views or of these, with a first axis if there are channels.

        `return_volume` adds the volume to the result, and a `prior` an unbiased estimate of its
        value, in that order. Losses on any of them share one backward pass. A list of priors
        gives a vector of their values.

        With a `condition` the INR is called as `inr(points, condition)`. `times` has one number
        for each chosen view, which becomes the points' last coordinate. Each distinct time gets
        its own sample, and a prior is summed over them.
        """
        # The step is a loop over chunks that calls native code, so a compiled caller steps out.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(views, bool(return_volume), prior, condition, times)

    def volume(self, *, time: Numbers | None = None, condition: Tensor | None = None) -> Tensor:
        """The INR on the grid, 0 outside the field of view, with no graph."""
        with transforms.outside():
            placed = self._placed()
        times = None if time is None else Times.of("time", time, 1, placed.axes, self.inr)
        inr = self._called(placed, condition, times, agreed=True)
        with transforms.outside():
            traits = placed.traits(inr)
            job = self._job(placed, traits, None, False, None, None)
            # A limit is for training, so only the device's own size can refuse this.
            size = job.value_bytes * traits.usage.channels * (job.voxels + math.prod(job.shape))
            Estimate(0, 0, 0, size, 0).require_within(None, job.device)
            plan = job.plan(self._memory_limit)
            with inr.binding.running():
                return self._step(inr, plan, None, True, None, self._sampler()).volume()

    def estimate_memory(
        self,
        views: Views | None = None,
        return_volume: bool = False,
        *,
        prior: Priors | None = None,
        condition: Tensor | None = None,
        times: Numbers | None = None,
    ) -> Estimate:
        """The peak of training with Adam on such calls, predicted. Its `total` is in bytes."""
        picked, placed, frames = self._read(views, times)
        traits = placed.traits(self._called(placed, condition, frames, agreed=False))
        kept = self._kept_prior(prior, placed, traits)
        job = self._job(placed, traits, picked, bool(return_volume), kept, frames)
        return (self._plans.get(job) or job.plan(self._memory_limit)).estimate

    def _run(
        self,
        views: Views | None,
        return_volume: bool,
        prior: Priors | None,
        condition: Tensor | None,
        times: Numbers | None,
    ) -> Any:
        transforms.require_supported()
        differentiable = torch.is_grad_enabled()
        picked, placed, frames = self._read(views, times)
        inr = self._called(placed, condition, frames, agreed=True)
        table = self.projector.learned_table()
        if not inr.binding.transformed:  # the trials come first, where they can
            placed.traits(inr)
        probe = ModelProbe(inr, placed.few_points, placed.order, differentiable)
        with transforms.outside():
            traits = placed.traits(inr)
            kept = self._kept_prior(prior, placed, traits)
            job = self._job(placed, traits, picked, return_volume, kept, frames)
            plan, random = self._checked_plan(job), [0, 0, 0]
            cause = cause_of_noise(self.inr, traits.repeatable and probe.still_repeats())
            if probe.random and (kept or job.learns_geometry) and not plan.holds:
                cause = cause or "is random, and its values are not held for the prior or geometry"
            if cause:
                probe.check.trusted = True
                warn_of_noise(cause, stacklevel=6)
            if differentiable or prior is not None:
                random = torch.randint(2**62, (3,), generator=self.generator, device="cpu").tolist()
            if self._ranks.group is not None:
                chosen = None if picked is None else picked.tolist(), frames and frames.given
                asked = replace(job, device=torch.device("cpu")), plan.holds, described(prior)
                pose = [t.tolist() for t in self._pose() if t.is_cpu]  # a GPU's would mean a wait
                random = self._ranks.agree(random, (asked, chosen, pose), job.device)
            sampler = Sampler(job.sampling, job.voxels, job.count, tuple(random))
            step = self._step(inr, plan, picked, return_volume, kept, sampler)
            step = self._aimed(step, self.projector.at(table), job.learns_geometry)
            step = replace(step, random=probe.random)
        rechecks = [probe.check]
        if isinstance(kept, TiledPrior):
            rechecks.append(prior_check(kept, differentiable))
        call = Call(step, frames, rechecks, differentiable)
        z, *others, _ = SampledProjection.apply(call, table, *call.tensors)
        probe.spoil_what_it_keeps()
        extras = [other for other in others if other is not None]
        return (z, *extras) if extras else z

    def _still(self, views: Views | None, prior: Prior | None) -> tuple[Step, bool]:
        """A step for a `Surrogate`, which needs no graph, and whether the INR is repeatable."""
        picked, placed, _ = self._read(views, None)
        inr = self._called(placed, None, None, agreed=True)
        traits = placed.traits(inr)
        kept = self._kept_prior(prior, placed, traits)
        job = replace(self._job(placed, traits, picked, False, kept, None), may_hold=False)
        step = self._step(inr, self._checked_plan(job), picked, False, kept, self._sampler())
        step = self._aimed(step, self.projector.at(self.projector.learned_table()), False)
        return step, traits.repeatable

    def _read(
        self, views: Views | None, times: Numbers | None
    ) -> tuple[Tensor | None, Placement, Times | None]:
        with transforms.outside():
            picked, placed = self.projector._pick(views), self._placed()
        if times is None:
            return picked, placed, None
        count = self.projector._shape_of(picked)[0]
        return picked, placed, Times.of("times", times, count, placed.axes, self.inr)

    def _called(
        self, placed: Placement, condition: Tensor | None, times: Times | None, agreed: bool
    ) -> CalledINR:
        """The INR with these arguments. If `agreed`, it is the first rank's on every rank."""
        arguments = {} if times is None else {"times": times.values}
        if condition is not None:
            if not isinstance(condition, Tensor):
                raise TypeError(
                    f"condition must be a tensor, got {type(condition).__name__}; "
                    "wrap a number or an index in torch.tensor"
                )
            arguments["condition"] = condition
        kind = placed.axes.device.type
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        if self._precision == "bfloat16":
            autocast = torch.bfloat16

        def bind() -> CalledINR:
            binding = Binding("the INR", self.inr, arguments)
            return CalledINR(self.inr, binding, placed.axes, autocast, frame=-1)

        if not self._ranks_match:
            if any(map(nn.parameter.is_lazy, self.inr.parameters())):
                with torch.inference_mode(False):
                    bind()(placed.few_points.clone())
            if agreed:
                self._ranks.copy_first(chain(self.inr.parameters(), self.inr.buffers()))
                self._ranks_match = True
        return bind()

    def _step(
        self,
        inr: CalledINR,
        plan: Plan,
        views: Tensor | None,
        return_volume: bool,
        prior: DifferencePrior | TiledPrior | None,
        sampler: Sampler,
    ) -> Step:
        """One that can evaluate the INR. `_aimed` lets it project."""
        placed = self._placement
        assert placed is not None
        return Step(
            inr=BatchedINR(**vars(inr), usage=placed.traits(inr).usage, batch=plan.batch),
            placed=placed,
            projector=self.projector,
            views=views,
            detector=None,
            plan=plan,
            sampler=sampler,
            prior=prior,
            return_volume=return_volume,
            ranks=self._ranks,
        )

    def _aimed(self, step: Step, projector: BaseProjector, learns_geometry: bool) -> Step:
        detector = None
        if isinstance(projector, Projector) and self._path != "dense":
            _, detector = projector.placed(step.placed.axes, step.views)
        return replace(
            step, projector=projector, detector=detector, learns_geometry=learns_geometry
        )

    def _pose(self) -> list[Tensor]:
        """The tensors that the geometry follows."""
        sources = self.projector.geometry.sources() if isinstance(self.projector, Projector) else []
        return [source.tensor for source in sources]

    def _sampler(self) -> Sampler:
        """Checks the three attributes that may change between steps."""
        population = self.projector.grid.runs.count
        fraction = checks.number("fraction", self.fraction)
        if not 0 < fraction <= 1:
            raise ValueError(
                f"fraction must be above 0 and at most 1, got {fraction:g}; "
                "for a number of voxels, pass count"
            )
        count = max(1, round(fraction * population))
        if self.count is not None:
            count = min(checks.integer("count", self.count), population)
        sampling = checks.choice("sampling", self.sampling, get_args(Sampling))
        return Sampler(sampling, population, count, (0, 0, 0))

    def _placed(self) -> Placement:
        grid = self.projector.grid
        if self._placement is None or not self._placement.suits(self.inr, grid):
            axes = axis_coordinates(grid, self._coordinates)
            self._placement = Placement(self.inr, grid, axes, self._chunk_size)
            self._tiled = None
        return self._placement

    def _kept_prior(
        self, prior: Priors | None, placed: Placement, traits: Traits
    ) -> DifferencePrior | TiledPrior | None:
        """The prior as a step takes it: itself if it has kernels, or else with its tiles."""
        if prior is None:
            return None
        prior = Several.of(prior) if isinstance(prior, list | tuple) else prior
        require_prior(prior)
        assert isinstance(prior, Prior)
        if isinstance(prior, DifferencePrior) and has_kernel(prior):
            return prior
        if not self._tiled or not self._tiled.suits(prior, traits.usage):
            self._tiled = TiledPrior.of(prior, placed, traits.usage)
        return self._tiled

    def _job(
        self,
        placed: Placement,
        traits: Traits,
        views: Tensor | None,
        return_volume: bool,
        prior: DifferencePrior | TiledPrior | None,
        times: Times | None,
    ) -> Job:
        several = times is not None and len(times.places) > 1
        if several and return_volume:
            raise ValueError(
                "return_volume=True would hold a volume for each of the times; use a prior, "
                "layer.volume(time=...), or a call for each time"
            )
        sampler = self._sampler()
        return Job.of(
            placed.grid,
            self.projector.projection_shape,
            traits.parameter_bytes,
            placed.axes.device,
            views=self.projector._shape_of(views)[0],
            count=sampler.count,
            sampling=sampler.sampling,
            prior=prior is not None,
            tile=prior.cost if isinstance(prior, TiledPrior) else None,
            streams=isinstance(self.projector, Projector) and self._path != "dense",
            return_volume=return_volume,
            may_hold=self._path != "streamed" and not several,
            chunk_size=self._chunk_size,
            usage=traits.usage,
            fused=traits.fused,
            value_bytes=placed.axes.element_size(),
            learns_geometry=any(tensor.requires_grad for tensor in self._pose()),
        )

    def _checked_plan(self, job: Job) -> Plan:
        if job.return_volume and not job.may_hold:
            raise ValueError('return_volume=True holds the volume, which path="streamed" forbids')
        if job not in self._plans:
            plan = job.plan(self._memory_limit)
            plan.estimate.require_within(self._memory_limit, job.device)
            if len(self._plans) >= _MOST_PLANS:
                self._plans.clear()
            self._plans[job] = plan
        return self._plans[job]
