"""`reconstruct` with a network that follows a `Surrogate`."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from inrgrad import INRProjection, LearnedPrior, Projector, TotalVariation, load_model, reconstruct
from inrgrad.reconstruction.validation import Rules
from inrgrad.solvers.optimizer import Optimizer
from tests.measures import relative_error
from tests.priors.examples import Hessian
from tests.reconstruction.objects import cone, fan


@pytest.fixture(autouse=True)
def whole_voxels(monkeypatch):
    monkeypatch.setattr(Rules, "subvoxels", dict.fromkeys(Rules.subvoxels, 0))
    monkeypatch.setattr(Rules, "most_for_adam", 0)


class Plane(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.plane, self.head = nn.Parameter(0.01 * torch.randn(1, 2, 48, 48)), nn.Linear(2, 1)

    def forward(self, points):
        features = functional.grid_sample(
            self.plane, 2 * points[None, None] - 1, align_corners=False
        )
        return self.head(features[0, :, 0].T)


class Wavelets(nn.Module):
    """With complex weights."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last = nn.Linear(2, 32), nn.Linear(32, 1, dtype=torch.cfloat)

    def forward(self, points):
        x = 8 * self.first(points - 0.5)
        return self.last((1j * x - x.square() / 4).exp()).real


@pytest.mark.parametrize("problem", [fan, cone])
def test_the_hash_grid_is_nearly_as_good_as_the_voxels(problem):
    scan, grid, truth = problem()
    network, voxels = (
        reconstruct(scan, grid, m, 14, prior=LearnedPrior()) for m in ("inr", "auto")
    )
    assert (network.plan.representation, network.plan.prior) == ("network", "learned")
    assert voxels.model is None
    assert relative_error(network.volume, truth) < 1.25 * relative_error(voxels.volume, truth)


@pytest.mark.parametrize(
    "prior",
    ["learned", "tv", [TotalVariation(0.02), 0.1 * Hessian()], lambda x: x.clamp(min=0)],
    ids=["learned", "tv", "list", "denoiser"],
)
def test_a_users_network_is_trained_in_place_and_stored_as_its_weights(prior, tmp_path):
    (scan, grid, truth), network = fan(), Plane()
    result = reconstruct(scan, grid, steps=14, model=network, prior=prior)
    fbp = reconstruct(scan, grid, "fbp").volume
    assert relative_error(result.volume, truth) < 0.6 * relative_error(fbp, truth)
    own = INRProjection(network, Projector(scan.geometry, result.image.support)).volume()
    assert result.model is network
    assert relative_error(own.relu() * result.scale, result.render(result.image.support)) < 1e-5
    path = result.save(tmp_path / "v.npy")[2]
    assert torch.equal(load_model(path, model=Plane()).volume, result.volume)
    with pytest.raises(ValueError, match="pass it to load_model as model="):
        load_model(path)
    with pytest.raises(ValueError, match="weights are of another network"):
        load_model(path, model=Wavelets())


@pytest.mark.parametrize(
    ("problem", "options", "solver"),
    [
        (cone, lambda: {"method": "inr"}, "regression-learned-compact"),
        (cone, lambda: {"method": "inr", "prior": "tv"}, "regression"),
        (fan, lambda: {"model": "fourier"}, "regression-learned"),
        (fan, lambda: {"model": Wavelets()}, "regression-learned"),
    ],
)
@pytest.mark.usefixtures("same_bits")
def test_a_run_resumes_to_the_same_bits(problem, options, solver, tmp_path, monkeypatch):
    monkeypatch.setattr(Rules, "most_floats", 0)
    monkeypatch.setattr("inrgrad.solvers.regression._EFFORT", {"fast": 0.2})
    (scan, grid, _), common = problem(), {"steps": 4, "preset": "fast"}
    whole = reconstruct(scan, grid, **common, **options())
    common["checkpoint"] = tmp_path / "run.safetensors"
    with pytest.raises(ZeroDivisionError):
        reconstruct(scan, grid, progress=lambda done, *_: 1 / (2 - done), **common, **options())
    resumed = reconstruct(scan, grid, **common, **options())
    assert resumed.plan.solver == solver and resumed.facts["run"]["resumed_from_step"] == 2
    assert torch.equal(resumed.volume, whole.volume) and whole.volume.any()


def test_the_hash_grids_file_is_under_a_fifth_of_the_volume(tmp_path, monkeypatch):
    monkeypatch.setattr("inrgrad.representations.network.NUMBERS", (0, 1 << 23))
    scan, grid, _ = cone()
    grid = type(grid)((64, 96, 96), (0.3, 0.5, 0.5))
    result = reconstruct(scan, grid, "inr", 1, preset="fast")
    path = result.save(tmp_path / "v.npy")[2]
    assert 0.15 < path.stat().st_size / result.volume.nbytes < 0.2
    assert torch.equal(load_model(path).volume, result.volume)


def test_without_soap_the_optimiser_is_adam_and_with_it_faster_on_skewed_inputs():
    torch.manual_seed(0)
    x = torch.randn(200, 12) * torch.logspace(0, -2, 12) @ torch.randn(12, 12)
    y, errors = x @ torch.randn(12, 8), {}
    for kind in "torch", False, True:
        torch.manual_seed(1)
        layer = nn.Linear(12, 8)
        own = Optimizer(layer, (0.9, 0.99), kind is True)
        adam = torch.optim.Adam(layer.parameters(), betas=(0.9, 0.99), eps=1e-12)
        for step in range(200):
            layer.zero_grad()
            (error := (layer(x) - y).square().sum()).backward()
            adam.param_groups[0]["lr"] = rate = 0.05 * (1 - step / 200)
            adam.step() if kind == "torch" else own.step(rate, 0)
        errors[kind] = float(error.detach())
    assert errors[False] == pytest.approx(errors["torch"], rel=1e-2)
    assert errors[True] < errors[False] / 10
