"""Configured models of the real LEAP. Tests that use them skip where it is not installed."""

import numpy as np
import pytest
import torch

KINDS = ["parallel", "parallel 3D", "fan", "cone", "curved", "helical"]
ANGLES = np.linspace(7, 352, 12, dtype=np.float32)


def new_model():
    return pytest.importorskip("leapctype", reason="LEAP is not installed").tomographicModels()


def leap_model(kind, voxel=0.8):
    """A small scan, set up by LEAP's own calls, whose sizes differ on every axis."""
    leapct, views = new_model(), len(ANGLES)
    slices, height, z = 1, 0.8, 0.0
    if kind == "parallel":
        leapct.set_parallelbeam(views, 1, 34, 0.8, 0.8, 0, 16.2, ANGLES)
    elif kind == "parallel 3D":
        slices = 5
        leapct.set_parallelbeam(views, 5, 34, 0.8, 0.8, 2, 16.2, ANGLES)
    elif kind in ("fan", "fan rows"):
        slices = 1 if kind == "fan" else 3
        leapct.set_fanbeam(
            views, slices, 34, 0.8, 1.6, (slices - 1) / 2, 16.2, ANGLES, 60, 120, 1.1
        )
    else:
        slices, height, z = 14, 0.9, 0.3
        tau, pitch = (0 if kind == "curved" else 1.1), (0.5 if kind == "helical" else 0)
        leapct.set_conebeam(views, 26, 34, 1.5, 1.6, 12.7, 16.2, ANGLES, 60, 120, tau, pitch)
        if kind == "curved":
            leapct.set_curvedDetector()
        if kind == "modular":
            leapct.convert_to_modularbeam()
            height = voxel
    leapct.set_volume(22, 20, slices, voxel, height, 0.6, -0.4, z)
    return leapct


def call_directly(leapct, data, adjoint=False):
    """What `leapctype` itself returns, in the shape that it uses."""
    y, x = leapct.allocate_projections(), leapct.allocate_volume()
    given = y if adjoint else x
    given[:] = data.detach().cpu().numpy().reshape(given.shape)
    threads = torch.get_num_threads()
    (leapct.backproject if adjoint else leapct.project)(y, x)
    torch.set_num_threads(threads)
    return torch.from_numpy(x if adjoint else y).squeeze()


def blob(grid):
    """A smooth object, off centre, that is close to 0 at the edge of the grid."""
    axes = np.meshgrid(*grid.positions(), indexing="ij")
    middle = (0.7, -1.1, 1.6)[-grid.ndim :]
    squared = sum((axis - at) ** 2 for axis, at in zip(axes, middle, strict=True))
    return torch.from_numpy(np.exp(-squared / (2 * 2.2**2))).float()
