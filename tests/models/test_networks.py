import copy
import json
import math

import pytest
import torch

from inrgrad import FourierMLP, HashGrid, Siren
from tests.measures import relative_error
from tests.models.cases import hash_grid

SMALL = {
    "fourier": lambda dim, **more: FourierMLP(dim, frequencies=9, sigma=8, width=11, **more),
    "siren": lambda dim, **more: Siren(dim, omega=20, width=11, **more),
    "hash": hash_grid,
}


@pytest.fixture(params=list(SMALL))
def build(request):
    return SMALL[request.param]


def test_the_defaults_have_the_documented_sizes():
    def count(module):
        return sum(parameter.numel() for parameter in module.parameters())

    assert count(FourierMLP(2)) == 3 * 257 * 256 + 257
    assert count(Siren(3)) == 4 * 256 + 4 * 257 * 256 + 257
    model = HashGrid(3)
    assert count(model.mlp) == 33 * 64 + 65 * 64 + 65
    cells, _, sizes = model.layout.T[:3].tolist()
    assert cells == [round(16 * 2 ** (level / 3)) for level in range(16)]
    assert sizes == [min((n + 1) ** 3, 2**19) for n in cells]


def test_fourier_features_have_sigma_cycles_per_unit():
    model = FourierMLP(1, frequencies=4000, sigma=7, depth=0)
    model.mlp = torch.nn.Identity()
    sines, cosines = model(torch.tensor([[1e-3]])).chunk(2, 1)
    assert torch.atan2(sines, cosines).std() / (2e-3 * math.pi) == pytest.approx(7, rel=0.05)


def test_a_sirens_activations_keep_their_spread():
    model, points = Siren(2), torch.rand(500, 2)
    for end in range(4, 11, 2):
        assert model.mlp[:end](points).std().item() == pytest.approx(0.68, abs=0.05)


@pytest.mark.parametrize(("depth", "channels"), [(0, 1), (2, 1), (1, 3)])
def test_arguments_and_state_rebuild_a_model(build, depth, channels, device):
    model, points = build(3, depth=depth, channels=channels), torch.rand(33, 3)
    other = type(model)(**json.loads(json.dumps(model.arguments()))).to(device)
    other.load_state_dict(model.state_dict())
    assert model(points).shape == (33, channels)
    assert relative_error(other(points.to(device)), model(points)) < 1e-5
    assert model(points[:0]).shape == (0, channels)


def test_float64_agrees_and_gives_the_gradient_in_the_points(build):
    model, points = build(2), torch.rand(20, 2)
    exact = copy.deepcopy(model).double()
    assert relative_error(model(points), exact(points.double())) < 1e-5
    single, double = points.clone().requires_grad_(), points.double().requires_grad_()
    model(single).sum().backward()
    assert torch.autograd.gradcheck(exact, double)
    exact(double).sum().backward()
    assert relative_error(single.grad, double.grad) < 1e-4


def gradient(module, points):
    parts = torch.autograd.grad(module(points).float().square().sum(), list(module.parameters()))
    return torch.cat([part.flatten() for part in parts])


def test_a_model_compiles_to_one_graph(build):
    model, points = build(2), torch.rand(40, 2)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert relative_error(gradient(compiled, points), gradient(model, points)) < 1e-5


def test_torch_func_gives_the_same_gradient(build):
    model, points = build(2), torch.rand(40, 2)
    loss = lambda state: torch.func.functional_call(model, state, points).square().sum()  # noqa: E731
    parts = torch.func.grad(loss)(dict(model.named_parameters())).values()
    assert relative_error(torch.cat([p.flatten() for p in parts]), gradient(model, points)) < 1e-5


def test_autocast_leaves_the_coordinates_whole(build):
    """These points are one number in bfloat16."""
    model = build(2)
    points = torch.full((64, 2), 0.75) + torch.linspace(-1, 1, 64)[:, None] / 600
    with torch.autocast("cpu", torch.bfloat16):
        values, grad = model(points), gradient(model, points)
    assert values.dtype == torch.bfloat16
    assert len(values.unique()) > 1
    assert relative_error(values, model(points)) < 0.05
    assert relative_error(grad, gradient(model, points)) < 0.1


def test_points_of_another_dimension_are_refused(build):
    with pytest.raises(ValueError, match=r"takes points of shape \(N, 2\), got \(5, 3\)"):
        build(2)(torch.rand(5, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: HashGrid(5), "dim must be 2, 3 or 4"),
        (lambda: HashGrid(2, table_size=19), "not their log2"),
        (lambda: HashGrid(2, max_resolution=8), r"from base_resolution \(16\)"),
        (lambda: HashGrid(3, max_resolution=4096, table_size=2**30), "limit of 2.31"),
        (lambda: HashGrid(2, extent=(1, 1.5)), r"extent must be from 0 to 1"),
        (lambda: HashGrid(3, extent=(1, 1)), "extent"),
        (lambda: Siren(2, depth=-1), "depth must be at least 0"),
        (lambda: Siren(2, omega=0), "omega must be positive"),
        (lambda: FourierMLP(2, sigma=math.nan), "sigma must be finite"),
        (lambda: FourierMLP(2, width=64.5), "width must be an integer"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_table_of_another_size_is_refused():
    model = hash_grid(2)
    model.table = torch.nn.Parameter(model.table[:100])
    with pytest.raises(ValueError, match="build a new HashGrid"):
        model(torch.rand(5, 2))
