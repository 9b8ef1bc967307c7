"""The metal in an object: its shape on fine voxels, and what it adds to a ray's reading."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Geometry, Grid
from ..io.output.tensor_file import TensorFile
from ..physics.metal import MetalHardening
from ..preparation.dose import Dose
from ..problem.problem import Problem
from ..problem.trace import Errors, Trace
from ..scan import Scan, filled_scan, interpolate_
from .base import described_grid, stored_grid
from .voxels import Voxels

PREFIX = "metal."


class Paths(NamedTuple):
    """Of the rays of a trace."""

    metal: Tensor  # its line integrals
    added: Tensor  # to the readings
    grazing: Tensor  # the square of the change in that across a pixel

    def partial_volume(self) -> Tensor:
        """A pixel across an edge reads too little, since its brighter side has most of the light:
        by the square of a small step, and in proportion to a large one."""
        return -self.grazing / (1 + self.grazing / 4).sqrt() * (self.metal > 0)


@dataclass(frozen=True, eq=False)
class Metal:
    """`values` are in mm⁻¹, on top of the rest, which goes on smoothly beneath them."""

    grid: Grid  # whose field of view holds all that may be metal
    values: Tensor
    curve: MetalHardening
    errors: Errors
    dose: Dose | None
    rest: tuple[Tensor, Grid] | None = None  # a first image of it, which no model keeps

    def paths(self, trace: Trace, rest: Tensor) -> Paths:
        metal = trace.project(self.values)[trace.rays]
        added = self.curve(rest, metal) - rest
        return Paths(metal, added, trace.grazing(added))

    def edges(self, paths: Paths) -> Tensor:
        return self.errors.edge * paths.partial_volume()

    def measure(self, integrals: Tensor, geometry: Geometry) -> None:
        """Turn the rest's line integrals on the CPU into readings, in place."""
        trace = Trace(geometry, self.grid, integrals.device)
        paths = self.paths(trace, rest := trace.of(integrals))
        trace.put_(integrals, rest + paths.added + self.edges(paths))

    def removed(self, problem: Problem, trace: Trace, rest: Tensor) -> tuple[Problem, Tensor]:
        """The problem of the rest, from a guess at its line integrals on the `trace`; and each
        ray's trust, from 0 to 1. The other rays keep their values."""
        paths, photons = self.paths(trace, rest), trace.photon_noise(problem, self.dose)
        found, contrast = self.curve.rest(trace.of(problem.data) - self.edges(paths), paths.metal)
        # `steady` has the noise that the ray would have without the metal.
        photons = photons.where(photons.isinf(), photons * -torch.expm1(-paths.added.relu()))
        variance = (self.errors.variance(paths.added, paths.grazing) + photons) / contrast.square()
        trust = (self.errors.steady / variance).clamp_(max=1)
        kept = rest + trace.pooled(found - rest, trust)
        return replace(problem, data=trace.put_(problem.data.clone(), kept)), trust

    def beside(self, scan: Scan) -> Scan:
        """With the rays through it masked."""
        trace = Trace(scan.geometry, self.grid, torch.device("cpu"))
        mask = trace.beside(scan.projections, scan.mask)
        interpolate_(data := scan.projections.clone(), mask)
        return filled_scan(data, scan.geometry, mask)

    def added_to(
        self, slabs: Iterator[tuple[int, Tensor]], own: Grid, grid: Grid
    ) -> Iterator[tuple[int, Tensor]]:
        """To slabs of the rest on `grid`, for a result on its `own`."""
        image = Voxels(own, replace(self.grid, fov=None), values=self.values)
        for first, slab in slabs:
            yield first, image.slices(grid, slice(first, first + len(slab))).add_(slab)


def with_metal(file: TensorFile, metal: Metal | None) -> TensorFile:
    if metal is None:
        return file
    tensors = {"values": metal.values, "slopes": metal.curve.slopes.detach()}
    content = {
        "grid": described_grid(metal.grid),
        "largest": [metal.curve.largest_rest, metal.curve.largest_metal],
        "errors": asdict(metal.errors),
        "dose": metal.dose and asdict(metal.dose),
    }
    if metal.rest and file.kind == "checkpoint":
        tensors["rest"], content["rest"] = metal.rest[0], described_grid(metal.rest[1])
    tensors = {**file.tensors, **{PREFIX + name: x for name, x in tensors.items()}}
    return TensorFile(file.kind, file.content | {"metal": content}, tensors)


def stored_metal(file: TensorFile) -> Metal | None:
    if (content := file.content.get("metal")) is None:
        return None
    tensors, dose = file.under(PREFIX), content["dose"]
    return Metal(
        stored_grid(**content["grid"]),
        tensors["values"],
        fixed_curve(content["largest"], tensors["slopes"]),
        Errors(**content["errors"]),
        dose and Dose(**dose),
        (tensors["rest"], stored_grid(**content["rest"])) if "rest" in content else None,
    )


def fixed_curve(largest: list[float], slopes: Tensor | None = None) -> MetalHardening:
    """On the CPU, with no gradient."""
    curve = MetalHardening(*largest).to("cpu", torch.float32).requires_grad_(False)
    if slopes is not None:
        curve.slopes.copy_(slopes)
    return curve
