"""LEAP's projectors behind the projector interface, with the checks that LEAP leaves out."""

import copy
import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from . import leap_gpu
from .adjoint import TOLERANCE, warn_unless_adjoint
from .base import BaseProjector
from .leap_geometry import ZYX, missing_columns, read_geometry, read_grid, require_configured

# LEAP's calls act on one global "current model", and autograd may call from its own threads.
_LOCK = threading.RLock()
_PROBED_VIEWS = 8


class LeapProjector(BaseProjector):
    """Projects with a configured `leapctype.tomographicModels`, on the CPU or on LEAP's GPU.

    It works on a copy of the model's settings, so neither affects the other afterwards. Volumes
    are `[z, y, x]` in either of LEAP's orders, and a parallel or fan beam of one row is 2D.
    `geometry` is `None` for a model that no geometry class describes.
    """

    def __init__(self, leapct: Any) -> None:
        with _LOCK:
            require_configured(leapct)
            grid = read_grid(leapct)
            views, rows, cols = leapct.get_numAngles(), leapct.get_numRows(), leapct.get_numCols()
            super().__init__(grid, (views, cols) if grid.ndim == 2 else (views, rows, cols))
            self.geometry = read_geometry(leapct)
            self._model = _Snapshot(leapct, grid)
            fix = "inrgrad.Projector has an exact adjoint"
            if leapct.get_projector() == "VD":
                fix = f'call set_projector("SF") first; {fix}'
        self._probed = torch.arange(0, views, -(-views // _PROBED_VIEWS), device="cpu")
        tolerance = leap_gpu.TOLERANCE if self._model.on_gpu else TOLERANCE
        warn_unless_adjoint(self, "this LEAP model", fix, self._probed, tolerance, self._model.home)

    def _project(self, x: Tensor, views: Tensor | None) -> Tensor:
        return self._confirmed(self._forward, x, views, lambda _: self.grid.shape)

    def _backproject(self, y: Tensor, views: Tensor | None) -> Tensor:
        return self._confirmed(self._adjoint, y, views, self._shape_of)

    def _confirmed(
        self,
        apply: Callable[[Tensor, Tensor | None], Tensor],
        data: Tensor,
        views: Tensor | None,
        shape_for: Callable[[Tensor | None], tuple[int, ...]],
    ) -> Tensor:
        """`apply(data, views)`, unless LEAP only says that it computed that.

        A kernel that did not start leaves zeros, and one without its texture has nothing to read.
        Zeros may also be right, so LEAP must then show that it works, on views that see the grid.
        """
        result = apply(data, views)
        if not self._model.on_gpu or result.any() or not data.any():
            return result
        seeing = None if views is None else torch.cat([views, self._probed])
        if not apply(data.new_ones(shape_for(seeing)), seeing).any():
            raise ValueError(
                "LEAP reported success but computed only zeros. It may have printed why: too "
                "little GPU memory, an array too long for a texture, or a build for another GPU. "
                "Otherwise check that its rays pass through the grid"
            )
        return apply(data, views)

    def _forward(self, x: Tensor, views: Tensor | None) -> Tensor:
        distinct, places = _distinct(views)
        device = self._model.device_for(x)
        volume = x.to(device, torch.float32).masked_fill(self._outside(device), 0).contiguous()
        (*others, cols), (before, after) = self._shape_of(distinct), self._model.margins
        y = volume.new_zeros((*others, before + cols + after))
        self._model.run("project", y, volume, distinct)
        y = y[..., before : before + cols].contiguous()
        return (y if places is None else y[places]).to(x)

    def _adjoint(self, y: Tensor, views: Tensor | None) -> Tensor:
        distinct, places = _distinct(views)
        device = self._model.device_for(y)
        data = y.to(device, torch.float32)
        if places is not None:
            data = data.new_zeros(self._shape_of(distinct)).index_add_(0, places.to(device), data)
        # Even with no margins this is a copy, as it must be: LEAP weights cone beams in place.
        data = torch.nn.functional.pad(data, self._model.margins)
        volume = data.new_zeros(self.grid.shape)
        self._model.run("backproject", data, volume, distinct)
        return volume.masked_fill_(self._outside(device), 0).to(y)


def _distinct(views: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """The views once each and in scan order, as LEAP expects, and where each of `views` went."""
    return (None, None) if views is None else views.unique(return_inverse=True)


class _Snapshot:
    """A model's settings, frozen, and a second model that is set up from them for each call."""

    def __init__(self, leapct: Any, grid: Grid) -> None:
        self._original = leapct  # it also owns any attenuation map that the copies point to
        self._frozen, self._working = _clone(leapct), _clone(leapct)
        self._frozen.set_volumeDimensionOrder(ZYX)
        self.on_gpu = leapct.number_of_gpus() > 0 and leapct.get_gpu() >= 0
        # Given tensors on the host, LEAP would open a context on every GPU.
        shared = self.on_gpu and torch.cuda.is_available()
        self.home = torch.device("cuda", leapct.get_gpu()) if shared else torch.device("cpu")
        if leapct.get_numAngles() > 1:
            self._frozen.clear_axisOfSymmetry()  # it would come into force on a subset of one view
        # LEAP derives a modular beam's circle from the views, so a subset would change it.
        self._frozen.set_diameterFOV(leapct.get_diameterFOV())
        if leapct.get_tiltAngle() and not self.on_gpu:  # its CPU cone beam ignores the tilt
            self._frozen.convert_to_modularbeam()
        # Its CPU code drops the rest of a line of voxels at the first one that misses the detector,
        # so a field of view that overhangs it is projected onto a wider one.
        self.margins = (0, 0) if self.on_gpu else missing_columns(self._frozen, grid)
        self._frozen.set_numCols(leapct.get_numCols() + sum(self.margins))
        if self.margins[0]:
            self._frozen.set_centerCol(leapct.get_centerCol() + self.margins[0])
        self._attenuated = bool(leapct.muSpecified())
        leapct.set_model()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Snapshot":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a LEAP model cannot be pickled; save the layer's state_dict() instead")

    def device_for(self, data: Tensor) -> torch.device:
        return data.device if data.is_cuda and self.on_gpu else torch.device("cpu")

    def run(self, name: str, projections: Tensor, volume: Tensor, views: Tensor | None) -> None:
        """Call LEAP's C function `name`, because `leapctype` drops the flag that it returns."""
        function = self._working.libprojectors[name]
        function.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_bool]
        function.restype = ctypes.c_bool
        gpu = leap_gpu.index_of(volume)
        arguments = projections.data_ptr(), volume.data_ptr(), gpu is None
        if gpu is not None:  # LEAP copies its input to a texture, and likewise an attenuation map
            texture = volume if name == "project" else projections
            leap_gpu.require_room(gpu, texture.nbytes + self._attenuated * volume.nbytes, name)
        with self._current(views, gpu):
            done = function(*arguments)
            if not done and self.on_gpu:  # LEAP cannot use the memory that torch has cached
                torch.cuda.empty_cache()
                done = function(*arguments)
            if not done:
                raise ValueError(f"LEAP refused to {name}: {self._refusal()}")
            if (used := self.home.index if gpu is None else gpu) is not None:
                leap_gpu.require_no_fault(used, name)

    @contextmanager
    def _current(self, views: Tensor | None, index: int | None) -> Iterator[None]:
        """Make the working model current, then undo what LEAP does to the process."""
        threads = torch.get_num_threads()
        gpu = torch.cuda.current_device() if torch.cuda.is_initialized() else None
        with _LOCK:
            try:
                self._working.copy_parameters(self._frozen)
                if views is not None:
                    self._keep_views(views.numpy())
                if not self.on_gpu and self._working.get_geometry() == "MODULAR":
                    # While an upright modular beam has angles, LEAP's CPU code adds the first
                    # view's sideways detector offset to every view's pose a second time.
                    self._working.set_phis(np.empty(0, np.float32))
                if index is not None:
                    self._working.set_gpu(index)
                    torch.cuda.synchronize(index)  # LEAP runs outside torch's streams
                self._working.set_model()
                yield
            finally:
                self._original.set_model()
                if torch.get_num_threads() != threads:  # LEAP sets OpenMP to every processor
                    torch.set_num_threads(threads)
                if gpu is not None:
                    torch.cuda.set_device(gpu)

    def _keep_views(self, views: np.ndarray) -> None:
        full = self._frozen
        if full.get_geometry() == "MODULAR":
            detector = full.get_numRows(), full.get_numCols()
            pixel = full.get_pixelHeight(), full.get_pixelWidth()
            points = full.get_sourcePositions()[views], full.get_moduleCenters()[views]
            axes = full.get_rowVectors()[views], full.get_colVectors()[views]
            done = self._working.set_modularbeam(len(views), *detector, *pixel, *points, *axes)
        else:  # unlike set_conebeam, this keeps a helix at its height
            done = self._working.set_phis(full.get_angles()[views])
        if not done:
            raise ValueError(f"LEAP rejected views {views.tolist()}; it has printed the reason")

    def _refusal(self) -> str:
        model = self._frozen
        kind = model.get_geometry()
        if self.on_gpu:
            return "it has printed the reason, which is most often too little GPU memory"
        if kind not in ("PARALLEL", "FAN", "CONE") or model.muSpecified():
            return "it has cone-parallel and attenuated projectors only on a GPU"
        scale = 1 if kind == "PARALLEL" else model.get_sod() / model.get_sdd()
        ratios = f"{model.get_voxelWidth() / (scale * model.get_pixelWidth()):.2f}"
        if kind == "CONE":
            ratios += f" by {model.get_voxelHeight() / (scale * model.get_pixelHeight()):.2f}"
        return (
            f"the voxel measures {ratios} detector pixels at the axis, and on the CPU LEAP needs "
            f"{0.71 if kind == 'PARALLEL' else 0.5} to 2 everywhere in the field of view; change "
            "the voxel size, or use inrgrad.Projector"
        )


def _clone(leapct: Any) -> Any:
    """A model with its own copy of the settings, in the same loaded library."""
    clone = copy.copy(leapct)
    clone.param_id = clone.create_new_model()
    clone.copy_parameters(leapct)
    return clone
