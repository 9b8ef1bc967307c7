import pytest
import torch
from torch import nn

from inrgrad import FourierMLP, Grid, HashGrid, Siren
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


@pytest.mark.parametrize("kind", [FourierMLP, Siren, HashGrid])
@pytest.mark.parametrize("shape", [(512, 512), (501, 501, 501)])
def test_the_default_models_on_the_papers_grids(kind, shape):
    grid, model = Grid(shape, 0.5), kind(len(shape))
    nn.init.zeros_(model.mlp[-1].bias)
    if kind is HashGrid:
        nn.init.normal_(model.table)
    assert error(model, chunk_of(grid, grid.runs.count - 700)) < 1e-5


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
