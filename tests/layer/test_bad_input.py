import pytest
import torch
from torch import nn

from inrgrad import INRProjection, TotalVariation
from tests.layer.problems import model, projector

A = projector(2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fraction": 0}, ValueError, "fraction must be above 0 and at most 1, got 0"),
        ({"fraction": -0.5}, ValueError, "got -0.5"),
        ({"fraction": 16}, ValueError, "got 16; for a number of voxels, pass count"),
        ({"fraction": float("nan")}, ValueError, "fraction must be finite"),
        ({"fraction": "1/16"}, TypeError, "fraction must be numeric"),
        ({"count": 0}, ValueError, "count must be at least 1"),
        ({"count": 0.5}, TypeError, "count must be an integer"),
        ({"sampling": "sobol"}, ValueError, "'uniform', 'stratified', 'importance'; got 'sobol'"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"seed": 2**64}, ValueError, r"seed must be under 2\^64"),
        ({"coordinates": "cm"}, ValueError, "coordinates must be one of"),
        ({"path": "fast"}, ValueError, "path must be one of"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be at least 1"),
        ({"memory_limit": "plenty"}, ValueError, "memory_limit must be bytes or a size"),
        ({"precision": "float16"}, ValueError, "precision must be one of"),
        ({"group": True}, TypeError, "group must be a process group"),
        ({"inr": torch.sin}, TypeError, "the INR must be a torch.nn.Module"),
        ({"projector": A.geometry}, TypeError, r"pass inrgrad.Projector\(geometry, grid\)"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        INRProjection(**{"inr": model("user", 2), "projector": A} | options)


def test_options_that_change_between_steps_are_checked_again():
    layer = INRProjection(model("user", 2), A)
    layer()
    layer.fraction = 2
    with pytest.raises(ValueError, match="fraction must be above 0 and at most 1"):
        layer()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ({"views": []}, ValueError, "views is empty"),
        ({"views": [7]}, IndexError, "view 7 is out of range"),
        ({"views": torch.rand(7, 37)}, ValueError, "views must be a list of integers"),
        ({"prior": torch.sum}, TypeError, "pass return_volume=True"),
        (
            {"prior": TotalVariation},
            TypeError,
            r"an instance, got the class; pass TotalVariation\(\)",
        ),
        ({"return_volume": True}, ValueError, 'path="streamed" forbids'),
    ],
)
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        INRProjection(model("user", 2), A, path="streamed")(**call)


class Returns(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize(
    ("inr", "error", "message"),
    [
        (Returns(lambda x: x.T), ValueError, r"returned shape \(2, 341\) for 341 points"),
        (Returns(lambda x: x[..., None]), ValueError, r"returned shape \(341, 2, 1\)"),
        (Returns(torch.sum), ValueError, r"returned shape \(\)"),
        (Returns(lambda x: (x, None)), TypeError, "or a tuple of them, got tuple"),
        (Returns(lambda x: x > 0), TypeError, "got torch.bool"),
        (Returns(lambda x: x.new_ones(341)), ValueError, r"returned shape \(341,\) for 170 "),
        (model("hash", 3), ValueError, "dim must be the number of the grid's axes"),
        (model("user", 3), RuntimeError, r"the INR failed on points of shape \(341, 2\)"),
        (model("user", 2).bfloat16(), TypeError, "keep it in float32"),
    ],
)
def test_bad_inrs(inr, error, message):
    with pytest.raises(error, match=message):
        INRProjection(inr, A)()


def test_an_inr_whose_channels_change():
    inr = Returns(lambda x: x)
    layer = INRProjection(inr, A)
    layer()
    inr.function = lambda x: x[:, 0]
    with pytest.raises(ValueError, match="returned 1 channels, but 2 before"):
        layer()


def test_an_operator_on_whole_volumes_cannot_stream():
    class Doubling:
        grid = A.grid
        forward = adjoint = staticmethod(lambda x: 2 * x)

    with pytest.raises(ValueError, match="this projector takes whole volumes"):
        INRProjection(model("user", 2), Doubling(), path="streamed")


@pytest.mark.parametrize("inr", [model("hash", 2), nn.Sequential(model("hash", 2), nn.Softplus())])
def test_coordinates_that_a_hash_grid_would_clamp(inr):
    with pytest.warns(UserWarning, match=r"HashGrid covers only \[0, 1\]"):
        INRProjection(inr, A, coordinates="centered")
