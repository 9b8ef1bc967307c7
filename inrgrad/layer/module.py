"""The layer that users see: its options, and how they turn into one step."""

import warnings
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from .. import checks
from ..checks import Views
from ..coordinates import Coordinates, axis_coordinates
from ..memory import Estimate, parse_size
from ..priors import TotalVariation
from ..projectors.operator import as_projector
from ..projectors.projector import Projector
from .function import SampledProjection
from .inr import BatchedINR
from .placement import Placement
from .plan import Job, Path, Plan
from .ranks import Ranks
from .sampling import Sampler, Sampling
from .step import Step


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
        path: "streamed" never holds the volume and "dense" does. "auto" streams if it can.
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
        self._sampler(())
        self._coordinates = checks.choice("coordinates", coordinates, get_args(Coordinates))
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
            self.generator = torch.Generator().manual_seed(checks.integer("seed", seed, minimum=0))
        self._placement: Placement | None = None
        self._plans: dict[tuple[Any, ...], Plan] = {}

    def extra_repr(self) -> str:
        size = f"fraction={self.fraction:g}" if self.count is None else f"count={self.count}"
        return f"{size}, sampling={self.sampling!r}"

    def forward(
        self,
        views: Views | None = None,
        return_volume: bool = False,
        *,
        prior: TotalVariation | None = None,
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
        volume = self._step(None, False, None, (0, 0, 0)).volume()
        return volume[0] if len(volume) == 1 else volume

    def estimate_memory(
        self,
        views: Views | None = None,
        return_volume: bool = False,
        *,
        prior: TotalVariation | None = None,
    ) -> Estimate:
        """The peak of training with Adam on such calls, predicted. Its `total` is in bytes."""
        picked = self.projector._pick(views)
        return self._plan(picked, return_volume, prior, self._sampler((0, 0, 0))).estimate

    def _run(self, views: Views | None, return_volume: bool, prior: TotalVariation | None) -> Any:
        if prior is not None and not isinstance(prior, TotalVariation):
            raise TypeError(
                f"prior must be an inrgrad.TotalVariation, got {type(prior).__name__}; "
                "for any other, pass return_volume=True and apply it to the volume"
            )
        if return_volume and self._path == "streamed":
            raise ValueError('return_volume=True holds the volume, which path="streamed" forbids')
        _warn_if_random(self.inr)
        random = [0, 0, 0]
        if torch.is_grad_enabled() or prior:
            drawn = torch.randint(2**62, (3,), generator=self.generator, device="cpu")
            random = self._ranks.agree(drawn, self._placed().axes.device).tolist()
        step = self._step(self.projector._pick(views), return_volume, prior, tuple(random))
        z, volume, penalty = SampledProjection.apply(step, *step.inr.parameters.values())
        extras = [volume] * bool(return_volume) + [penalty] * bool(prior)
        return (z, *extras) if extras else z

    def _step(
        self,
        views: Tensor | None,
        return_volume: bool,
        prior: TotalVariation | None,
        random: tuple[int, ...],
    ) -> Step:
        placed, sampler = self._placed(), self._sampler(random)
        plan = self._plan(views, return_volume, prior, sampler, required=True)
        kind = placed.axes.device.type
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        if self._precision == "bfloat16":
            autocast = torch.bfloat16
        parameters: dict[str, Tensor] = dict(self.inr.named_parameters())
        inr = BatchedINR(self.inr, placed.axes, autocast, placed.appetite, plan.batch, parameters)
        detector = None
        if isinstance(self.projector, Projector):
            _, detector = self.projector.placed(placed.axes, views)
        return Step(
            inr=inr,
            projector=self.projector,
            views=views,
            runs=placed.runs,
            mask=placed.mask if prior else None,
            detector=detector,
            dense=plan.dense,
            chunk=plan.chunk,
            sampler=sampler,
            prior=prior,
            ranks=self._ranks,
        )

    def _sampler(self, random: tuple[int, ...]) -> Sampler:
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
        return Sampler(sampling, population, count, random)

    def _placed(self) -> Placement:
        if self._placement is None or not self._placement.suits(self.inr, self.projector.grid):
            grid = self.projector.grid
            axes = axis_coordinates(grid, self._coordinates)
            self._placement = Placement(self.inr, grid, axes, self._chunk_size)
            self._plans.clear()
        return self._placement

    def _plan(
        self,
        views: Tensor | None,
        return_volume: bool,
        prior: TotalVariation | None,
        sampler: Sampler,
        required: bool = False,
    ) -> Plan:
        placed = self._placed()
        count = self.projector._shape_of(views)[0]
        key = count, bool(return_volume), bool(prior), sampler.count, sampler.sampling
        if key in self._plans:
            return self._plans[key]
        size = sum(parameter.nbytes for parameter in self.inr.parameters())
        job = Job(self.projector, count, placed.appetite, size, placed.axes, sampler, *key[1:3])
        plan = job.plan(self._path, self._chunk_size, self._memory_limit)
        if required:
            plan.estimate.require_within(self._memory_limit, placed.axes.device)
            self._plans[key] = plan
        return plan


def _warn_if_random(inr: nn.Module) -> None:
    for name, module in inr.named_modules():
        if isinstance(module, nn.modules.dropout._DropoutNd) and module.training and module.p > 0:
            cause = "active dropout, which draws other masks when the backward pass evaluates it"
        elif isinstance(module, nn.modules.batchnorm._BatchNorm) and (
            module.training or module.running_mean is None
        ):
            cause = "batch statistics, which differ from chunk to chunk and in the backward pass"
        else:
            continue
        warnings.warn(
            f"the INR's {name or type(module).__name__!r} has {cause}, so the gradient is not that "
            "of the projections; call inr.eval() or remove the module",
            stacklevel=6,
        )
        return
