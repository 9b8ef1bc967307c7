"""A centred circular scan and grid in the frames of mbirtorch, mbirjax, svmbir and RTK."""

import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inrgrad import Grid, ParallelBeam
from inrgrad.geometry import CircularBeam


class MbirFrame:
    """`library` is "mbirtorch" or "mbirjax". A volume is `[-y, x, z]`.

    They have no fan beam, so that is a cone beam whose one thin row stays inside one slice.
    They take the grid's field of view. If it has none they keep their own, an inscribed cylinder.
    """

    def __init__(self, library: str, beam: CircularBeam, grid: Grid) -> None:
        module, voxel = import_module(library), grid.spacing[-1]
        if library == "mbirtorch":
            torch.compiler.reset()  # or a second problem would get slower code, for varying shapes
        self.sinogram_shape = (beam.num_views, *(1, *beam.det_shape)[-2:])
        self.shape = (*grid.shape[-2:], (1, *grid.shape)[-3])
        self.mask = True if grid.fov is None else self.theirs(grid.mask())[..., 0].numpy().copy()
        views = self.sinogram_shape, np.deg2rad(beam.angles_deg)
        if isinstance(beam, ParallelBeam):
            self.model = module.ParallelBeamModel(*views)
        else:
            with warnings.catch_warnings():  # it judges the angle before it has the pixels' size
                warnings.filterwarnings("ignore", "Cone angle is more than 45")
                self.model = module.ConeBeamModel(*views, beam.sdd, beam.sod)
        self.model.set_params(
            delta_det_channel=beam.det_spacing[-1],
            delta_det_row=beam.det_spacing[0] if beam.ndim == 3 else voxel,
            delta_voxel=voxel,
            voxel_slice_aspect=grid.spacing[0] / voxel,
            recon_shape=self.shape,
            use_ror_mask=self.mask,
            verbose=0,
        )

    def theirs(self, x: Tensor) -> Tensor:
        return x.reshape(-1, *x.shape[-2:]).flip(1).permute(1, 2, 0).contiguous()

    def ours(self, volume: Any) -> Tensor:
        return torch.tensor(np.asarray(volume)).reshape(self.shape).permute(2, 0, 1).flip(1)


class SvmbirFrame:
    """A parallel beam with a slice on each row. A volume is `[z, x, -y]`.

    `arguments` are for every call. The first call stores the system matrix in the folder `cache`.
    """

    def __init__(self, beam: CircularBeam, grid: Grid, cache: Path) -> None:
        self.size = {"num_rows": grid.shape[2], "num_cols": grid.shape[1]}
        self.arguments = {
            "angles": np.deg2rad(beam.angles_deg),
            "delta_channel": beam.det_spacing[-1],
            "delta_pixel": grid.spacing[-1],
            "num_threads": torch.get_num_threads(),
            "svmbir_lib_path": str(cache),
            "verbose": 0,
        }

    def theirs(self, x: Tensor) -> np.ndarray:
        return x.flip(1).transpose(1, 2).contiguous().numpy()

    def ours(self, volume: np.ndarray) -> Tensor:
        return torch.from_numpy(volume).transpose(1, 2).flip(1)


class RtkFrame:
    """RTK turns about its y axis, so a volume is `[-y, z, x]`.

    Its rays end at the centres of the outermost voxels. So a volume gets a `margin` of voxels on
    every face, which lets them cross all of the grid.
    """

    def __init__(self, beam: CircularBeam, grid: Grid, margin: int = 1) -> None:
        import itk
        from itk import RTK

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self.itk, self.rtk, self.Image = itk, RTK, itk.Image[itk.F, 3]
        self._beam, self._grid, self._margin = beam, grid, margin
        self._sources: list[Any] = []
        self.geometry = RTK.ThreeDCircularProjectionGeometry.New()
        distances = (
            (sum(grid.extent), 0) if isinstance(beam, ParallelBeam) else (beam.sod, beam.sdd)
        )
        for angle in beam.angles_deg:
            self.geometry.AddProjection(*distances, angle)

    def projections(self, y: Tensor) -> Any:
        return self._image(y, (1.0, *self._beam.det_spacing))

    def theirs(self, x: Tensor) -> Any:
        padded = torch.nn.functional.pad(x, [self._margin] * 6)
        dz, dy, dx = self._grid.spacing
        return self._image(padded.flip(1).transpose(0, 1), (dy, dz, dx))

    def ours(self, image: Any) -> Tensor:
        view = self.itk.GetArrayViewFromImage(image, update=False)  # a solver may be running
        padded = torch.from_numpy(view).transpose(0, 1).flip(1)
        return torch.nn.functional.pad(padded, [-self._margin] * 6)

    def _image(self, values: Tensor, spacing: tuple[float, ...]) -> Any:
        image = self.itk.image_from_array(values.contiguous().numpy())
        image.SetSpacing(spacing[::-1])
        image.SetOrigin(((1 - np.array(values.shape)) / 2 * spacing)[::-1].tolist())
        # RTK's filters work in place and release their inputs, so each needs a source to ask again.
        source = self.itk.CastImageFilter[self.Image, self.Image].New(Input=image, InPlace=False)
        self._sources.append(source)
        return source.GetOutput()
