"""Models and grids whose sizes fit no register, tile or batch."""

import pytest
import torch

from inrgrad import Grid, HashGrid
from inrgrad.geometry.coordinates import axis_coordinates
from inrgrad.kernels.dispatch import cpu_kernels, use_kernels
from inrgrad.models.evaluation import GridChunk


@pytest.fixture(params=list(cpu_kernels()))
def instruction_set(request):
    with use_kernels(cpu_kernels()[request.param]):
        yield request.param


def hash_grid(dim, **arguments):
    """A HashGrid with dense and hashed levels, whose table matters as much as its biases."""
    sizes = {"levels": 5, "base_resolution": 3, "max_resolution": 70, "table_size": 1009}
    model = HashGrid(dim, **{"width": 19, **sizes, **arguments})
    torch.nn.init.normal_(model.table)
    return model


def chunk_of(grid, begin=0, size=None, coordinates="unit", **options):
    axes = axis_coordinates(grid, coordinates).float()
    return GridChunk(grid.runs, begin, size or grid.runs.count - begin, axes, **options)


def masked_grid(shape):
    return Grid(shape, (0.7, 1.0, 1.3)[-len(shape) :], fov=torch.rand(shape) < 0.8)
