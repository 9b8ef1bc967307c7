"""A job in slabs: one plan, and then each slab by itself, which is written as it ends.

The checkpoint holds what the slabs share. Those that have ended lie in a folder beside it.
"""

import tempfile
import time
import uuid
import weakref
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..calibration.storage import with_calibration
from ..geometry.extent import slices_of
from ..geometry.rays import Rays
from ..io.output.atomic import atomic_write, naming
from ..io.output.tensor_file import TensorFile
from ..io.output.volumes import Slabs
from ..kernels.pages import release_freed
from ..layer.ranks import Ranks
from ..problem.levels import resized
from ..representations.slabs import StoredSlabs, remove_slabs, slab_folder
from ..representations.voxels import Voxels
from ..solvers.base import Recipe
from ..solvers.fbp import Fbp, fbp_in_parts
from ..solvers.pdhg import Pdhg
from ..stages import stage
from . import validation
from .checkpoint import Checkpoint, read_checkpoint, setup_content, stored_setup
from .fitting import Progress, facts_of
from .identity import AnotherRun, Identity
from .part_run import OneSlab
from .parts import Parts
from .plan import Plan, Setup, allowed, set_up
from .quality import Quality
from .result import Reconstruction

_SAMPLE = 16  # slices, at most, of the slab on which the plan is made


class SlabRun:
    """Slabs are stored as whole numbers over the `window`, in mm⁻¹, if the volume will be."""

    def __init__(
        self,
        parts: Parts,
        checkpoint: Checkpoint | None,
        identity: Identity | None,
        window: Sequence[float] | None,
    ) -> None:
        self.parts, self._layout, self.grid = parts, parts.layout, parts.layout.grid
        self._checkpoint, self._identity = checkpoint, identity
        self._started, self._window = time.monotonic(), window and list(window)
        if checkpoint and checkpoint.stored:
            before = checkpoint.stored.content["window"]
            if before and not (window and np.allclose(before, window, rtol=1e-9, atol=0)):
                remark = "its slabs hold whole numbers from {:g} to {:g} /mm".format(*before)
                raise AnotherRun(checkpoint.path, [remark], [])
            self._window = before
        folder = (
            slab_folder(checkpoint.path) if checkpoint else Path(tempfile.mkdtemp("", "inrgrad-"))
        )
        self.slabs = StoredSlabs(folder, self.grid, self._layout.bounds, self._window)
        if not checkpoint:
            weakref.finalize(self.slabs, remove_slabs, folder)

    def __len__(self) -> int:
        return len(self._layout)

    def ended(self) -> list[int]:
        return [index for index in range(len(self)) if self.slabs.has(index)]

    def prepare(self, ranks: Ranks, lent: bool = False) -> Plan:
        self._ranks, stored = ranks, self._checkpoint.stored if self._checkpoint else None
        self._resumed = len(self.ended()) if stored else None
        with torch.inference_mode(False), torch.enable_grad():
            self.parts.prepare(stored, ranks)
            if not stored:
                stored = ranks.from_first(self._shared)
                self.parts.restore(stored)
        self._setup, self._mark = stored_setup(stored, None), stored.content["slabs"]
        self._telling: int = stored.content["telling"]
        if self._checkpoint:
            self._checkpoint.stored = None
        return self._setup.plan

    def solve(self, indices: Iterable[int], progress: Progress | None) -> None:
        """Those that have not ended. This does not communicate."""
        for index in indices:
            if self.slabs.has(index):
                continue
            with naming(self.slabs.folder):
                self.slabs.folder.mkdir(exist_ok=True)
            name, losses = f"slab {index + 1}/{len(self)}", list[float]()
            if self._layout.solver is Fbp:
                self.slabs.write(index, self._by_fbp(index, name), {"losses": [], "quality": None})
            else:
                losses = self._solve(index, name)
            release_freed(1 << 30)
            if progress:
                progress(len(self.ended()), len(self), losses[-1] if losses else 0.0)

    def finish(self, progress: Progress | None) -> Reconstruction:
        """It also solves the slabs of ranks whose disk it does not see."""
        if len(self) == 1:  # which only FBP is
            values = torch.empty(self.grid.shape, dtype=torch.float32, device="cpu")
            for first, slab in self._by_fbp(0, "backprojecting"):
                values[first : first + len(slab)] = slab
            result = Reconstruction(Voxels(self.grid, self.grid, values=values), ())
        else:
            self.solve(range(len(self)), progress)
            facts = [self.slabs.facts(index) for index in range(len(self))]
            result = Reconstruction(self.slabs, facts[self._telling]["losses"])
            result.quality = self._quality([each["quality"] for each in facts])
        parts, result.has_model = self.parts, False
        result.plan, result.calibration = self._setup.plan, parts.found
        result._of_patient = parts.readings.sketch._of_patient
        run = {"ranks": self._ranks.size, "resumed_from_step": None, "resumed_slabs": self._resumed}
        shape = parts.readings.geometry.shape
        result.facts = facts_of(shape, parts.asked, self._setup, self._started, run)
        result.facts |= {"slabs": self._mark}
        return result

    def _shared(self) -> TensorFile:
        """Plan, and begin the checkpoint."""
        layout, parts = self._layout, self.parts
        assert layout.solver
        reasons, telling = [allowed(self.grid, parts.settings)[1]], 0
        if len(self) > 1:
            slices = max(np.diff(layout.bounds))
            reasons.append(f"It works in {len(self)} slabs of up to {slices} slices")
        if layout.solver is Fbp:
            plan = Plan("voxels", Fbp.name, Fbp.prior, ". ".join(reasons) + ".")
            setup = Setup(plan, Voxels(self.grid, self.grid), Recipe(steps=0), None)
        else:
            with stage("planning"):
                setup, telling = self._planned(reasons)
                parts.add_thick_slices(setup)
        mark = {"bounds": list(layout.bounds), "run": uuid.uuid4().hex}
        content = {"steps_done": 0, "window": self._window, "slabs": mark, "telling": telling}
        content |= setup_content(setup) | parts.content()
        shared = TensorFile("slab checkpoint", content, parts.tensors())
        if self._checkpoint and self._identity and len(self) > 1:
            self._checkpoint.path.unlink(missing_ok=True)  # before its slabs go
            remove_slabs(self.slabs.folder)
            identity = self._identity
            whole = TensorFile(
                shared.kind, content | identity.content, parts.tensors() | identity.tensors
            )
            with atomic_write(self._checkpoint.path, overwrite=True) as file:
                with_calibration(whole, parts.found).write(file)
        return shared

    def _planned(self, reasons: list[str]) -> tuple[Setup, int]:
        """On a few slices that show the object. With the index of their slab."""
        layout, middle = self._layout, self._telling_slice()
        count = min(_SAMPLE, *np.diff(layout.bounds).tolist())
        first = int(np.clip(middle - count // 2, 0, self.grid.shape[0] - count))
        sample = self.parts.problem(core := slices_of(self.grid, first, first + count), Ranks())
        assert layout.solver
        reasons += ["The rest is solved on coarse voxels"] * layout.narrow
        setup = set_up(sample, core, layout.solver, reasons)
        if setup.plan.solver == Pdhg.name:
            solver = setup.start(sample)
            assert isinstance(solver, Pdhg)
            setup = setup._replace(recipe=solver.for_other_slabs())
        factors = np.divide(setup.image.support.shape, sample.grid.shape).round()
        image = Voxels(
            self.grid, resized(layout.column, factors * layout.column.shape), setup.image.scale
        )
        return setup._replace(image=image), int(np.searchsorted(layout.bounds, middle, "right")) - 1

    def _telling_slice(self) -> int:
        sketch, heights = self.parts.readings.sketch, self.grid.positions()[0]
        points = np.stack(
            [0 * heights + self.grid.center[2], 0 * heights + self.grid.center[1], heights], 1
        )
        rows = Rays(sketch.geometry).shadow(0, points)[0]
        last = sketch.geometry.det_shape[0] - 1
        first, stop = round(rows.min().clip(0, last)), round(rows.max().clip(0, last)) + 1
        near = validation.level_row(sketch.geometry) - first
        row = first + validation.telling_rows(sketch.projections[:, first:stop], 1, near).start
        return int(np.abs(rows - row).argmin())

    def _by_fbp(self, index: int, name: str) -> Slabs:
        readings, settings, core = (
            self.parts.readings,
            self.parts.settings,
            self._layout.core(index),
        )
        with stage(name, "views", readings.geometry.num_views):
            return fbp_in_parts(readings, core, settings.hann, settings.torch_device())

    def _solve(self, index: int, name: str) -> list[float]:
        """And write it. Returns its losses."""
        path, checkpoint = self.slabs.path(index, "checkpoint.safetensors"), None
        if self._checkpoint:
            checkpoint = Checkpoint(path, read_checkpoint(path), self._checkpoint.seconds)
        with stage(name):
            run = OneSlab(self.parts, index, self._setup, checkpoint, self._identity)
            run.prepare(Ranks())
            result = run.finish(None)
            quality = result.quality and result.quality.record()
            self.slabs.write(index, result.slabs(), {"losses": result.losses, "quality": quality})
        path.unlink(missing_ok=True)
        return result.losses

    def _quality(self, records: list[Any]) -> Quality | None:
        """The figures of the slab that the plan was made on, and the warnings of all."""
        if (own := records[self._telling]) is None:
            return None
        said = dict.fromkeys(text for record in records for text in record["warnings"])
        return Quality(own["misfit"], own["held_out"], own["resolution_mm"], tuple(said))
