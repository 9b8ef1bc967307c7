"""The layer that users see: its options, and how they turn into one step."""

import math
import warnings
from dataclasses import replace
from itertools import chain
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Views
from ..geometry.coordinates import Coordinates, axis_coordinates
from ..memory import Estimate, parse_size
from ..models.evaluation import bounded_part
from ..priors.interface import DifferencePrior, Prior
from ..priors.probe import described, require_prior
from ..projectors.operator import as_projector
from ..projectors.projector import Projector
from .blocks import BlockPenalty, TiledPrior
from .function import SampledProjection
from .inr import BatchedINR
from .penalty import VoxelPenalty
from .placement import Placement
from .plan import Job, Path, Plan
from .ranks import Ranks
from .sampling import Sampler, Sampling
from .step import Step

_MOST_PLANS = 64  # remembered, one for each size of sample and of subset


class INRProjection(nn.Module):
    """Projects an INR without a graph, and gives it an unbiased gradient from a sample of voxels.

    Args:
        inr: a module from `(N, d)` coordinates to `(N,)`, `(N, 1)` or `(N, channels)` values.
        projector: a `Projector`, a LEAP model, or any linear operator with an adjoint.
        fraction: the share of the field of view that each backward pass samples. 1 is exact.
        sampling: "uniform" as in the paper; "stratified", evenly spread; or "importance", by the
            size of the loss's derivative.
        count: the number of voxels to sample, in place of `fraction`.
        seed: seeds `layer.generator`. Without one, samples follow `torch.manual_seed`.
        coordinates: the grid's longest side spans [0, 1] ("unit") or [-1, 1] ("centered"), or the
            coordinates are in "mm".
        path: "streamed" never holds the volume and "dense" does. "auto" streams if it can, but
            keeps the values of a small grid for a prior.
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
        _warn_if_clamped(inr, coordinates)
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
        prior: Prior | None = None,
    ) -> Any:
        """The projections `z` of all views or of these, with a first axis if there are channels.

        `return_volume` adds the volume to the result, and a `prior` an unbiased estimate of its
        value, in that order. Losses on any of them share one backward pass.
        """
        # The step is a loop over chunks that calls native code, so a compiled caller steps out.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(views, return_volume, prior)

    def volume(self) -> Tensor:
        """The INR on the grid, 0 outside the field of view, with no graph."""
        placed = self._placed()
        job = self._job(placed, None, False, None)
        # A limit is for training: what was trained is refused only if the device cannot hold it.
        size = job.value_bytes * placed.appetite.channels * (job.voxels + math.prod(job.shape))
        Estimate(0, 0, 0, size, 0).require_within(None, job.device)
        plan = job.plan(self._memory_limit)
        return self._step(placed, plan, None, True, None, self._sampler()).volume()

    def estimate_memory(
        self,
        views: Views | None = None,
        return_volume: bool = False,
        *,
        prior: Prior | None = None,
    ) -> Estimate:
        """The peak of training with Adam on such calls, predicted. Its `total` is in bytes."""
        job = self._job(self._placed(), self.projector._pick(views), return_volume, prior)
        return (self._plans.get(job) or job.plan(self._memory_limit)).estimate

    def _run(self, views: Views | None, return_volume: bool, prior: Prior | None) -> Any:
        picked, placed = self.projector._pick(views), self._placed()
        job = self._job(placed, picked, return_volume, prior)
        plan = self._checked_plan(job)
        _warn_unless_repeatable(self.inr, placed.repeatable)
        random = [0, 0, 0]
        if torch.is_grad_enabled() or prior is not None:
            random = torch.randint(2**62, (3,), generator=self.generator, device="cpu").tolist()
        if self._ranks.group is not None:
            indices = None if picked is None else picked.tolist()
            asked = replace(job, device=torch.device("cpu")), plan.holds, indices, described(prior)
            random = self._ranks.agree(random, asked, job.device)
        sampler = Sampler(job.sampling, job.voxels, job.count, tuple(random))
        step = self._step(placed, plan, picked, job.return_volume, prior, sampler)
        z, *others = SampledProjection.apply(step, *step.inr.parameters)
        extras = [other for other in others if other is not None]
        return (z, *extras) if extras else z

    def _step(
        self,
        placed: Placement,
        plan: Plan,
        views: Tensor | None,
        return_volume: bool,
        prior: Prior | None,
        sampler: Sampler,
    ) -> Step:
        if not self._ranks_match:
            self._ranks.copy_first(chain(self.inr.parameters(), self.inr.buffers()))
            self._ranks_match = True
        kind = placed.axes.device.type
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        if self._precision == "bfloat16":
            autocast = torch.bfloat16
        inr = BatchedINR(self.inr, placed.axes, autocast, placed.appetite, plan.batch)
        detector = None
        if isinstance(self.projector, Projector) and self._path != "dense":
            _, detector = self.projector.placed(placed.axes, views)
        penalty: VoxelPenalty | BlockPenalty | None = None
        if tiled := self._tiled_prior(prior, placed):
            penalty = BlockPenalty(tiled, inr, placed, plan)
        elif isinstance(prior, DifferencePrior):
            penalty = VoxelPenalty(prior, inr, placed, plan.piece)
        return Step(
            inr=inr,
            placed=placed,
            projector=self.projector,
            views=views,
            detector=detector,
            plan=plan,
            sampler=sampler,
            penalty=penalty,
            return_volume=return_volume,
            ranks=self._ranks,
        )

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

    def _tiled_prior(self, prior: Prior | None, placed: Placement) -> TiledPrior | None:
        """`None` if there is no prior, or if it is sampled on single voxels."""
        if prior is None:
            return None
        require_prior(prior)
        if type(prior).terms is DifferencePrior.terms:
            return None
        if not self._tiled or self._tiled.prior is not prior or self._tiled.reach != prior.reach:
            self._tiled = TiledPrior.of(prior, placed, placed.appetite.channels)
        return self._tiled

    def _job(
        self,
        placed: Placement,
        views: Tensor | None,
        return_volume: bool,
        prior: Prior | None,
    ) -> Job:
        tiled = self._tiled_prior(prior, placed)
        sampler = self._sampler()
        return Job.of(
            placed.grid,
            self.projector.projection_shape,
            placed.parameter_bytes,
            placed.axes.device,
            views=self.projector._shape_of(views)[0],
            count=sampler.count,
            sampling=sampler.sampling,
            prior=prior is not None,
            tile=tiled.cost if tiled else None,
            streams=isinstance(self.projector, Projector) and self._path != "dense",
            return_volume=bool(return_volume),
            may_hold=self._path != "streamed",
            chunk_size=self._chunk_size,
            appetite=placed.appetite,
            fused=placed.fused,
            value_bytes=placed.axes.element_size(),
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


def _warn_if_clamped(inr: nn.Module, coordinates: Coordinates) -> None:
    if coordinates != "unit" and (first := bounded_part(inr)) is not None:
        warnings.warn(
            f"a {type(first).__name__} covers only [0, 1], so with coordinates={coordinates!r} "
            'most voxels would share their values with others; use coordinates="unit"',
            stacklevel=3,
        )


def _warn_unless_repeatable(inr: nn.Module, repeatable: bool) -> None:
    """The backward pass evaluates the INR again, and must find the same function."""
    cause = None if repeatable else "gives a point other values at random, or in another batch"
    for name, module in inr.named_modules():
        label = repr(name or type(module).__name__)
        if isinstance(module, nn.modules.dropout._DropoutNd) and module.training and module.p > 0:
            cause = f"has active dropout in {label}, which draws other masks in the backward pass"
        elif isinstance(module, nn.modules.batchnorm._BatchNorm) and (
            module.training or module.running_mean is None
        ):
            cause = f"takes batch statistics in {label}, which differ from one chunk to the next"
    if cause:
        warnings.warn(
            f"the INR {cause}, so the gradient is not that of the projections; "
            "call inr.eval() or remove the cause",
            stacklevel=6,
        )
