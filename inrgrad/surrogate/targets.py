"""The target of the regression, f₀ − v / c: held, or worked out where it is sampled."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..kernels.compact import Compact, Nibbles, Values
from ..kernels.dispatch import kernels_for
from ..kernels.interface import Sample
from ..kernels.neighbours import locate
from ..kernels.pages import fresh_zeros, release_freed
from ..layer.binding import Binding
from ..layer.replay import seeded
from ..layer.step import Step
from ..layer.traits import differ
from ..models.fusion import is_closed
from ..projectors.banded import bands
from .lines import Lines, gather


class StreamedTarget:
    """From a copy of the INR's tensors, and the projections `descent`, whose adjoint is −v / c."""

    def __init__(self, step: Step, descent: Tensor, repeatable: bool) -> None:
        assert step.detector is not None
        self._step, self._detector = step, step.detector
        self._descent = descent.view(-1, *step.projector._shape_of(step.views))
        self._binding: Binding = step.inr.binding
        self._copies = [tensor.detach().clone() for tensor in self._binding.tensors]
        self._expected = self._trial() if repeatable and not is_closed(step.inr.module) else None

    def at(self, sample: Sample) -> Tensor:
        """`[channels, size]`."""
        step, kernels = self._step, kernels_for(self._descent)
        with self._binding.bound(self._copies, [False] * len(self._copies)):
            target = step.inr.at(sample.coordinates)[: len(self._descent)].contiguous()
            self._require_unchanged()
        for row, data in zip(target, self._descent, strict=True):
            shape = step.placed.runs.shape
            row += kernels.backproject_voxels(shape, sample.voxels, self._detector, data)
        return target

    def on(self, lines: Lines) -> Tensor:
        with self._binding.bound(self._copies, [False] * len(self._copies)):
            target = self._step.inr.on_grid(lines.runs, 0, lines.runs.count)
        for row, data in zip(target, self._descent, strict=True):
            kernels_for(data).backproject_chunk(lines.runs, 0, self._detector, data, row)
        return target

    def _trial(self) -> Tensor:
        points = self._step.placed.few_points
        with seeded(0, points.device):
            return self._step.inr.at(points.clone())

    def _require_unchanged(self) -> None:
        if self._expected is not None and differ(self._expected.T, self._trial().T):
            raise RuntimeError(
                "the INR has changed since update() in more than its parameters: it reads a tensor "
                "that it does not own, or a buffer, attribute or mode has changed. Give the layer "
                'path="dense", so that the Surrogate holds its target, or call update() again'
            )


class HeldTarget:
    """Packed `values`. Those of a compact volume are whole numbers, times `unit`."""

    values: Tensor | None = None  # [channels, voxels]
    unit: Tensor | None = None
    step: Step

    def hold(self, volume: Values) -> None:
        runs, like = self.step.placed.runs, self.step.inr.axes
        self.values = self.unit = None
        if isinstance(volume, Tensor):
            rows = volume.to(like).reshape(-1, *runs.shape).contiguous()
            self.values = fresh_zeros(like, (len(rows), runs.count))
            for row, into in zip(rows, self.values, strict=True):
                kernels_for(like).pack(runs, row, into)
            return
        self.values, self.unit = (
            fresh_zeros(volume.codes, (1, runs.count)),
            volume.steps.max()[None],
        )
        for band in bands(self.step.placed.grid, like.device):
            release_freed(4 * band.runs.count)
            values = kernels_for(like).pack(band.runs, volume[band.lines].contiguous())
            self.values[0, band.begin : band.begin + len(values)] = values.div_(self.unit).round_()

    def at(self, sample: Sample) -> Tensor:
        assert self.values is not None
        ordinals = locate(self.step.placed.index, sample.voxels, sample.coordinates)
        return self._scaled(self.values.index_select(1, ordinals))

    def on(self, lines: Lines) -> Tensor:
        assert self.values is not None
        return self._scaled(gather(self.values, self.step.placed.runs, lines))

    def sample(self, size: int) -> Tensor:
        """About so many, and always the same."""
        assert self.values is not None
        return self._scaled(self.values[:, :: self.values.shape[1] // size | 1])

    def read(self, volume: Values, update: Values) -> Iterator[tuple[Any, Tensor]]:
        """Write the INR into `volume`, and take what it missed of the target off `update`.

        The target is let go. The result gives what was missed, once, as (lines, their voxels).
        """
        compact, missed = isinstance(volume, Compact), []
        for lines, runs, begin, values in self._pieces(compact):
            volume[lines] = kernels_for(values).unpack(runs, values)
            if self.values is not None:
                values.neg_().add_(self._scaled(self.values[0, begin : begin + len(values)]))
                update[lines] = update[lines].sub_(kernels_for(values).unpack(runs, values))
                missed.append((lines, runs, Nibbles.of(values) if compact else values))
        self.values = None
        kernels = kernels_for(self.step.inr.axes)
        return ((lines, kernels.unpack(runs, kept[:])) for lines, runs, kept in missed)

    def _pieces(self, banded: bool) -> Iterator[tuple]:
        step = self.step
        if not banded:
            yield slice(None), step.placed.runs, 0, step.values()[0]
            return
        for band in bands(step.placed.grid, step.inr.axes.device):
            release_freed(4 * band.runs.count)
            own = replace(step, span=range(band.begin, band.begin + band.runs.count))
            yield band.lines, band.runs, band.begin, own.values()[0]

    def _scaled(self, values: Tensor) -> Tensor:
        return values if self.unit is None else values.to(self.unit.dtype).mul_(self.unit)
