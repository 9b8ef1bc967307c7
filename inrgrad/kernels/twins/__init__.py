"""Every kernel in plain torch: the tests' oracle, and the path for float64 and other devices."""

from ..interface import Kernels
from . import footprint, hash_grid, sampling, voxels


class TwinKernels:
    """`Kernels` for any floating type and device, in bounded memory."""

    name = "torch"
    coordinates = staticmethod(voxels.coordinates)
    pack = staticmethod(voxels.pack)
    unpack = staticmethod(voxels.unpack)
    start_projection = staticmethod(footprint.start_projection)
    project_chunk = staticmethod(footprint.project_chunk)
    finish_projection = staticmethod(footprint.finish_projection)
    backproject_chunk = staticmethod(footprint.backproject_chunk)
    backproject_voxels = staticmethod(footprint.backproject_voxels)
    table_gradient = staticmethod(footprint.table_gradient)
    sample = staticmethod(sampling.sample)
    hash_encode = staticmethod(hash_grid.hash_encode)
    hash_encode_backward = staticmethod(hash_grid.hash_encode_backward)


TWIN: Kernels = TwinKernels()
