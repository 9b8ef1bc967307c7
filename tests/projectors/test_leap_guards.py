"""The guards around LEAP, on a mock with its faults, so that they are tested without it."""

import ctypes
import sys

import numpy as np
import pytest
import torch

from inrgrad import FanBeam, Grid, LeapProjector
from inrgrad.projectors.leap_geometry import from_leap, to_leap
from inrgrad.projectors.operator import as_projector
from tests.measures import relative_error

MATRIX = np.random.default_rng(0).random((6, 7, 4, 5), np.float32)  # [view, col, y, x]
FIXED = {"geometry": "PARALLEL", "projector": "SF", "numRows": 1, "numCols": 7, "numZ": 1}
FIXED |= {"centerCol": 3, "numY": 4, "numX": 5, "diameterFOV": 100.0, "volumeDimensionOrder": 1}
FIXED |= dict.fromkeys(["pixelHeight", "pixelWidth", "voxelHeight", "voxelWidth"], 1.0)


class tomographicModels:
    """Works on raw pointers and one global model, spoils its input, and fails by a flag."""

    current = None
    volume_mask = None

    def __init__(self, works=True, adjoint_scale=1.0):
        self.works, self.adjoint_scale = works, adjoint_scale
        self.angles = np.arange(6, dtype=np.float32)
        self.libprojectors = {
            "project": lambda y, x, on_cpu: self.current.run(y, x, adjoint=False),
            "backproject": lambda y, x, on_cpu: self.current.run(y, x, adjoint=True),
        }

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *_: name.endswith("defined") or FIXED.get(name.removeprefix("get_"), 0)

    def get_angles(self):
        return self.angles

    def get_numAngles(self):
        return len(self.angles)

    def set_phis(self, angles):
        self.angles = angles
        return (np.diff(angles) > 0).all()

    def copy_parameters(self, other):
        self.angles = other.angles

    def set_model(self):
        tomographicModels.current = self

    def run(self, y_pointer, x_pointer, adjoint):
        matrix = MATRIX[self.angles.astype(int)].reshape(-1, 20)
        y, x = (
            np.ctypeslib.as_array((ctypes.c_float * size).from_address(pointer))
            for size, pointer in zip(matrix.shape, (y_pointer, x_pointer), strict=True)
        )
        torch.set_num_threads(torch.get_num_threads() + 1)
        if adjoint:
            x[:], y[:] = self.adjoint_scale * y @ matrix, np.nan
        else:
            y[:] = matrix @ x
        return self.works


@pytest.mark.filterwarnings("error")
def test_strided_input_and_repeated_views_reach_leap_in_the_form_it_needs():
    A = as_projector(tomographicModels())
    x, views = torch.rand(5, 4, dtype=torch.float64).T.requires_grad_(), [4, 1, 4]
    got, expected = A(x, views), torch.tensordot(torch.from_numpy(MATRIX[views]).double(), x)
    assert relative_error(got, expected) < 1e-6
    assert relative_error(*(torch.autograd.grad(z.sum(), x)[0] for z in (got, expected))) < 1e-6


def test_the_model_the_input_and_the_thread_count_are_left_as_they_were():
    leapct, y, threads = tomographicModels(), torch.ones(6, 7), torch.get_num_threads()
    A = LeapProjector(leapct)
    A.T(y), A.T(y[:2], [0, 3])
    assert y.eq(1).all() and torch.get_num_threads() == threads
    assert tomographicModels.current is leapct and leapct.get_numAngles() == 6


def test_a_refusal_raises():
    with pytest.raises(ValueError, match=r"LEAP refused to project.*0\.71 to 2"):
        LeapProjector(tomographicModels(works=False))


def test_a_pair_that_is_not_adjoint_warns():
    with pytest.warns(UserWarning, match=r"not the adjoint.*9\.0e-03"):
        LeapProjector(tomographicModels(adjoint_scale=1.009))


def test_a_volume_mask_of_another_shape_is_refused():
    leapct = tomographicModels()
    leapct.volume_mask = np.ones((1, 5, 4), np.float32)
    with pytest.raises(ValueError, match=r"volume's shape \(1, 4, 5\)"):
        from_leap(leapct)


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="tomographicModels, got dict"):
        LeapProjector({})


def test_to_leap_names_what_is_wrong(monkeypatch):
    monkeypatch.setitem(sys.modules, "leapctype", None)
    geometry = FanBeam([0, 90], 8, 1.0, 50, 100)
    with pytest.raises(ValueError, match="2D but the grid is 3D"):
        to_leap(geometry, Grid((4, 4, 4), 1.0))
    with pytest.raises(ValueError, match="same spacing along y and x"):
        to_leap(geometry, Grid((4, 4), (1.0, 2.0)))
    with pytest.raises(ModuleNotFoundError, match="install it from"):
        to_leap(geometry, Grid((4, 4), 1.0))
