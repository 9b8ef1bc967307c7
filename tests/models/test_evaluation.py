from contextlib import ExitStack

import pytest
import torch
from torch import nn
from torch.nn.modules import module as every_module
from torch.nn.utils import parametrize

from inrgrad import Grid, Siren
from inrgrad.models.evaluation import MemoryPerPoint, call
from tests.measures import relative_error
from tests.models.cases import chunk_of, masked_grid

FUSED = -1.0


class Marked(nn.Module):
    """Its fused path gives itself away."""

    def __init__(self):
        super().__init__()
        self.inner = nn.Sequential(nn.Linear(2, 1), nn.Sigmoid())

    def forward(self, points):
        return self.inner(points)

    def evaluate_grid(self, chunk):
        return torch.full((chunk.size,), FUSED)


def is_fused(module):
    return bool((chunk_of(Grid((5, 6), 1)).evaluate(module) == FUSED).all())


def test_the_protocol_is_found_on_subclasses_and_through_compile():
    class Renamed(Marked):
        pass

    class Both(Marked):
        def forward(self, points):
            return super().forward(points)

        def evaluate_grid(self, chunk):
            return super().evaluate_grid(chunk)

    assert all(
        map(is_fused, [Marked(), Renamed(), Both(), torch.compile(Marked(), backend="eager")])
    )


@pytest.mark.parametrize(
    "body",
    [
        {"forward": lambda self, points: points[:, 0]},
        {"__call__": lambda self, points: points[:, 0]},
        {"evaluate_grid": None},
        {"evaluate_grid": lambda self, chunk: None},
    ],
)
def test_a_subclass_that_overrides_or_declines_is_not_fused(body):
    assert not is_fused(type("Changed", (Marked,), body)())
    mixin = type("Mixin", (), body)
    assert not is_fused(type("Mixed", (mixin, Marked), {})())


def ignore(*_):
    return None


ALTERATIONS = {
    "hook": lambda m: m.register_forward_hook(ignore),
    "inner hook": lambda m: m.inner[1].register_forward_hook(ignore),
    "inner pre-hook": lambda m: m.inner[0].register_forward_pre_hook(ignore),
    "global hook": lambda m: every_module.register_module_forward_hook(ignore),
    "global pre-hook": lambda m: every_module.register_module_forward_pre_hook(ignore),
    "autocast": lambda m: torch.autocast("cpu"),
}


@pytest.mark.parametrize("name", ALTERATIONS)
def test_hooks_and_autocast_turn_fusion_off_while_they_last(name):
    model = Marked()
    with ExitStack() as stack:
        stack.enter_context(ALTERATIONS[name](model))
        assert not is_fused(model)
    assert is_fused(model)


def test_patched_and_parametrised_modules_are_not_fused():
    patched, parametrised = Marked(), Marked()
    patched.inner.forward = lambda points: points[:, 0]
    parametrize.register_parametrization(parametrised.inner[0], "weight", nn.Softplus())
    assert not is_fused(patched)
    assert not is_fused(parametrised)


def test_compile_does_not_hide_an_override_or_a_hook():
    class Shifted(Siren):
        def forward(self, points):
            return super().forward(points) + 1

    model, chunk = Shifted(2, width=8), chunk_of(Grid((5, 6), 1))
    got = chunk.evaluate(torch.compile(model, backend="eager"))
    assert relative_error(got, model(chunk.coordinates())) < 1e-6
    hooked = torch.compile(Marked(), backend="eager")
    hooked.register_forward_hook(ignore)
    assert not is_fused(hooked)


def test_a_sequence_is_fused_through_its_first_module():
    chunk, tail = chunk_of(Grid((5, 6), 1), batch=7), nn.Hardtanh(-0.5, 0.5)
    model = nn.Sequential(nn.Sequential(Marked()), tail)
    assert chunk.evaluate(model).flatten().tolist() == [-0.5] * chunk.size
    assert not is_fused(nn.Sequential(nn.Identity(), Marked()))
    hooked = nn.Sequential(Marked())
    hooked.register_forward_hook(ignore)
    assert not is_fused(hooked)
    declines = nn.Sequential(Siren(2, width=4, channels=2), nn.Softplus())
    assert relative_error(chunk.evaluate(declines), declines(chunk.coordinates())) < 1e-6


@pytest.mark.parametrize("shape", [(6, 7), (5, 6, 7)])
def test_indices_pick_the_coordinates_from_the_positions(shape):
    grid = masked_grid(shape)
    chunk = chunk_of(grid)
    assert sorted(chunk.indices().flip(1).tolist()) == grid.mask().nonzero().tolist()
    picked = [axis[index] for axis, index in zip(chunk.positions(), chunk.indices().T, strict=True)]
    assert torch.equal(torch.stack(picked, 1), chunk.coordinates())


def test_other_modules_see_every_voxel_once_in_batches():
    grid, sizes = masked_grid((5, 6, 7)), []
    module = nn.Identity()
    module.register_forward_pre_hook(lambda _, points: sizes.append(len(points[0])))
    points = chunk_of(grid, coordinates="mm", batch=32).evaluate(module)
    assert max(sizes) == 32
    centres = torch.cartesian_prod(*map(torch.from_numpy, grid.positions()))
    expected = centres[grid.mask().flatten()].flip(1).float()
    assert sorted(points.tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize(
    ("output", "error", "message"),
    [
        (lambda p: p[:-1, 0], ValueError, r"returned shape \(4,\) for 5 points"),
        (lambda p: p[:, :, None], ValueError, r"returned shape \(5, 2, 1\)"),
        (lambda p: p.long(), TypeError, "floating-point tensor, .* got torch.int64"),
        (lambda p: {"density": p}, TypeError, "got dict"),
    ],
)
def test_a_wrong_output_is_named(output, error, message):
    with pytest.raises(error, match=message):
        call(output, torch.rand(5, 2))


def test_the_memory_per_point_parts_the_cost_of_a_call_from_that_of_a_point():
    model = nn.Sequential(nn.Linear(2, 300), nn.Tanh(), nn.Linear(300, 500))
    usage = MemoryPerPoint.of(
        model, torch.rand(64, 2), lambda points: model[:2](points) @ (2 * model[2].weight.T)
    )
    assert (usage.point_bytes, usage.call_bytes) == (4 * (2 + 300), 4 * 300 * 500)


def test_the_memory_per_point_counts_activations_and_not_parameters():
    model = nn.Sequential(nn.Linear(2, 300), nn.Tanh(), nn.Linear(300, 3))
    usage = MemoryPerPoint.of(model, torch.rand(64, 2))
    assert (usage.channels, usage.point_bytes) == (3, 4 * (2 + 300))
    assert 0.9 < usage.points(1 << 24) * usage.point_bytes / 2**24 <= 1
