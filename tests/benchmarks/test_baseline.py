"""The baseline computes what the layer does, without the package's kernels."""

import copy
from dataclasses import replace

import pytest
import torch

from benchmarks.baseline import Baseline, plain
from benchmarks.problems import problem
from benchmarks.training import BUILT_IN, data_loss, new_layer, new_model
from inrgrad import Grid, INRProjection, to_leap
from inrgrad.kernels.dispatch import use_kernels
from tests.measures import relative_error
from tests.projectors.leap_models import new_model as require_leap

# Small enough that the finer levels are hashed.
HASHED = {"levels": 4, "base_resolution": 4, "max_resolution": 24, "table_size": 256}


def model_of(name, dim):
    model = new_model(name, dim, width=16, **(HASHED if name == "HashGrid" else {}))
    if name == "HashGrid":
        torch.nn.init.normal_(model.table)
    return model


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_plain_model_has_the_same_values_and_gradient(name, dim):
    model, points = model_of(name, dim), torch.rand(96, dim)
    twin, expected = plain(model), model(points)
    twin.threads = 3
    with use_kernels(None):  # a call to any kernel would raise
        got = twin(points)
        with torch.no_grad():
            assert relative_error(twin(points), expected) < 1e-4
        got.square().sum().backward()
    expected.square().sum().backward()
    sizes = [torch.cat([p.grad.flatten() for p in m.parameters()]).sort()[0] for m in (twin, model)]
    assert relative_error(got, expected) < 1e-4 and relative_error(*sizes) < 1e-4


@pytest.mark.parametrize("name", ["fan", "cone256"])
def test_its_steps_follow_the_layers(name):
    require_leap()
    scan = problem(name, 0.05)
    # Well inside the detector, where LeapProjector has nothing to mend in LEAP's own result.
    scan = replace(scan, grid=Grid(scan.grid.shape, 0.85 * scan.grid.spacing[0]))
    model, loss = model_of("Siren", scan.grid.ndim), data_loss(scan, scan.data())
    exact, sampled = (
        Baseline(copy.deepcopy(model), scan.geometry, scan.grid, loss, fraction, chunk=100, lr=0)
        for fraction in (None, 50)
    )
    value = loss(INRProjection(model, to_leap(scan.geometry, scan.grid), 1)())
    value.backward()
    assert relative_error(exact.volume(), new_layer(model, scan).volume()) < 1e-4
    for baseline, tolerance in (exact, 1e-4), (sampled, 0.3):
        assert baseline.step() == pytest.approx(value.item(), rel=1e-4)
        gradients = [m.mlp[-1].weight.grad for m in (baseline.model, model)]
        assert relative_error(*gradients) < tolerance


def test_compiling_changes_no_step():
    require_leap()
    scan = problem("fan", 0.05)
    model, loss = new_model("user", 2), data_loss(scan, scan.data())
    losses = []
    for compiled in False, True:
        task = scan.geometry, scan.grid, loss, scan.fraction
        baseline = Baseline(copy.deepcopy(model), *task, compiled=compiled, chunk=100)
        torch.manual_seed(0)
        with torch.compiler.set_stance("fail_on_recompile"):
            losses.append([baseline.step() for _ in range(3)])
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)
    assert losses[0][2] != pytest.approx(losses[0][0], rel=1e-2)
