import math

import pytest
import torch
from torch import nn

from inrgrad import FourierMLP, Grid, HashGrid, Siren
from inrgrad.kernels.native import NativeKernels
from inrgrad.kernels.twins.hash_grid import hash_encode
from inrgrad.models.waves import wave_basis
from tests.measures import relative_error
from tests.models.cases import chunk_of, hash_grid, instruction_set, masked_grid  # noqa: F401

MODELS = {
    "fourier": lambda dim: FourierMLP(dim, frequencies=13, width=21, depth=2),
    "fourier, linear": lambda dim: FourierMLP(dim, frequencies=5, depth=0),
    "siren": lambda dim: Siren(dim, width=27, depth=3),
    "siren, one layer": lambda dim: Siren(dim, width=5, depth=1, omega=12),
    "hash": hash_grid,
    "hash, linear": lambda dim: hash_grid(dim, depth=0, features=1),
    "hash, finer than the grid": lambda dim: hash_grid(dim, levels=9, max_resolution=500),
    "hash, in a box": lambda dim: hash_grid(dim, extent=(0.6, 1, 0.3, 0.5)[:dim]),
    "hash, deep": lambda dim: hash_grid(dim, depth=4, width=8, features=3),
}
GRIDS = [
    lambda: Grid((9, 451), (40, 1)),
    lambda: masked_grid((23, 37)),
    lambda: Grid((53, 7, 5), (1, 6, 9), fov=None),
    lambda: masked_grid((19, 6, 18)),
    lambda: Grid((1, 21, 20), 1),
]


def error(model, chunk):
    """Against the module's own forward pass, which takes torch's path for such points."""
    expected = model(chunk.coordinates().requires_grad_())
    with torch.no_grad():
        return relative_error(model.evaluate_grid(chunk), expected)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("name", MODELS)
def test_fused_evaluation_matches_forward(name):
    for grid in (make() for make in GRIDS):
        model = MODELS[name](grid.ndim)
        nn.init.zeros_(model.mlp[-1].bias)  # it would hide an error in the rest
        for chunk in (chunk_of(grid), chunk_of(grid, 101, 50), chunk_of(grid, 7, None, "centered")):
            assert error(model, chunk) < 1e-5


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("name", MODELS)
def test_fused_evaluation_at_a_time_matches_forward(name):
    for grid in (make() for make in GRIDS):
        model = MODELS[name](grid.ndim + 1)
        nn.init.zeros_(model.mlp[-1].bias)
        chunk = chunk_of(grid, 7, time=torch.tensor(0.37))
        if grid.ndim == 2 and isinstance(model, HashGrid):
            assert model.evaluate_grid(chunk) is None
        else:
            assert error(model, chunk) < 1e-5


@pytest.mark.parametrize("kind", [FourierMLP, Siren, HashGrid])
@pytest.mark.parametrize("shape", [(512, 512), (501, 501, 501)])
def test_the_default_models_on_the_papers_grids(kind, shape):
    grid, model = Grid(shape, 0.5), kind(len(shape))
    nn.init.zeros_(model.mlp[-1].bias)
    if kind is HashGrid:
        nn.init.normal_(model.table)
    assert error(model, chunk_of(grid, grid.runs.count - 700)) < 1e-5


SLOW_WAVES = {
    "fourier": lambda dim: FourierMLP(dim, frequencies=70, sigma=7, width=21, depth=2),
    "fourier, one layer": lambda dim: FourierMLP(dim, frequencies=33, sigma=1, width=3, depth=1),
    "siren": lambda dim: Siren(dim, width=61, depth=3),
    "siren, two layers": lambda dim: Siren(dim, width=50, depth=2),
}


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("name", SLOW_WAVES)
@pytest.mark.parametrize("shape", [(4, 1001), (1001, 2, 3)])
def test_slow_waves_go_through_a_basis(name, shape, monkeypatch):
    ranks, kernel = [], NativeKernels.evaluate_waves
    monkeypatch.setattr(
        NativeKernels, "evaluate_waves", lambda *a: ranks.append(len(a[6])) or kernel(*a)
    )
    fov = torch.ones(shape, dtype=torch.bool)
    fov.view(-1)[[0, 1500, 1502]] = False
    spacing = [1001 / size for size in shape]
    model, grid = SLOW_WAVES[name](len(shape)), Grid(shape, spacing, fov=fov)
    nn.init.zeros_(model.mlp[-1].bias)
    assert error(model, chunk_of(grid, 5)) < 1e-5
    assert ranks[0] > 0


@pytest.mark.parametrize("bandwidth", [0.01, 16, 200, 600])
def test_the_basis_spans_every_wave_in_its_band(bandwidth):
    line = torch.linspace(0.2, 1.2, 700).double()
    basis = wave_basis(tuple(line.tolist()), bandwidth, 1)
    angles = torch.outer(torch.linspace(-1, 1, 301).double() * bandwidth, line)
    waves = (angles + 7 * torch.rand(301, 1)).sin()
    assert (waves @ basis.T @ basis - waves).abs().max() < 1e-7
    assert len(basis) < bandwidth / torch.pi + 5 * math.log(3 + bandwidth)  # as prolate functions


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("off", [slice(0, 0), slice(1, None, 2), slice(3, None), slice(None)])
def test_units_that_are_off_on_whole_tiles(off):
    model, chunk = hash_grid(2, depth=3), chunk_of(Grid((5, 200), 1, fov=None))
    with torch.no_grad():
        model.mlp[0].bias[off] = model.mlp[2].bias[off] = -100
        expected = model.mlp(hash_encode(model.layout, model.table, chunk.coordinates()))
        assert relative_error(model.evaluate_grid(chunk), expected) < 1e-5
        model.mlp[2].weight[0, 5] = torch.nan
        assert model.evaluate_grid(chunk).isnan().all()


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("shape", [(60, 700), (211, 9, 8)])
@pytest.mark.parametrize(
    "make", [*MODELS.values(), *SLOW_WAVES.values()], ids=[*MODELS, *SLOW_WAVES]
)
def test_chunks_and_repeats_give_the_same_bits(make, shape):
    model, grid = make(len(shape)), Grid(shape, [1 / size for size in shape], fov=None)
    whole, before = chunk_of(grid).evaluate(model), torch.get_num_threads()
    for begin, size in [(1234, 5000), (1, 14), (grid.runs.count - 1003, 1003)]:
        assert torch.equal(chunk_of(grid, begin, size).evaluate(model), whole[begin : begin + size])
    try:
        torch.set_num_threads(3)
        first, second = (chunk_of(grid).evaluate(model) for _ in range(2))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(first, second)
    assert relative_error(first, whole) < 2e-6


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("name", ["fourier", "siren", "hash"])
def test_a_diverged_model_gives_nan(name):
    model = MODELS[name](2)
    with torch.no_grad():
        model.mlp[2].weight[1, 1] = torch.nan
        assert model.evaluate_grid(chunk_of(Grid((9, 9), 1))).isnan().all()


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


CHANGES = {
    "another activation": lambda m: m.mlp.__setitem__(1, nn.Tanh()),
    "mixed activations": lambda m: m.mlp.__setitem__(3, Siren(2, omega=3, width=1).mlp[1]),
    "a final activation": lambda m: m.mlp.append(nn.ReLU()),
    "a subclass of Linear": lambda m: m.mlp.__setitem__(-1, Doubled(m.width, 1)),
    "no bias": lambda m: m.mlp.__setitem__(-1, nn.Linear(m.width, 1, bias=False)),
    "two channels": lambda m: m.mlp.__setitem__(-1, nn.Linear(m.width, 2)),
    "a nested perceptron": lambda m: setattr(m, "mlp", nn.Sequential(m.mlp)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["fourier", "siren", "hash"])
def test_replaced_parts_go_through_torch(name, change):
    model, chunk = MODELS[name](2), chunk_of(Grid((9, 11), 1))
    CHANGES[change](model)
    assert model.evaluate_grid(chunk) is None
    expected = model(chunk.coordinates().requires_grad_())
    assert torch.allclose(chunk.evaluate(model), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["fourier", "siren", "hash"])
def test_a_grid_of_another_dimension_gets_the_models_error(name):
    with pytest.raises(ValueError, match="dim must be the number of the grid's axes"):
        chunk_of(Grid((4, 5, 6), 1)).evaluate(MODELS[name](2))
