"""The learned prior's network: its kernel, its streamed form and the form that is trained."""

import random
from importlib.resources import files

import pytest
import safetensors.torch
import torch

from inrgrad.kernels.dispatch import cpu_kernels, use_kernels
from inrgrad.kernels.twins import TWIN
from inrgrad.priors import refinement
from inrgrad.priors.refiner import Refiner, trained
from tests.priors.states import random_state, refined, refined_compactly, tuned
from training import refiner as training
from training.objects import Objects

CASES = [
    ((37, 50), [3, 0]),
    ((1, 9), [7, 7]),
    ((16, 1), [0, 5]),
    ((45, 9, 21), [5, 2, 7]),
    ((16, 24, 8), [0, 0, 0]),
    ((1, 3, 1), [7, 6, 1]),
    ((10, 1, 35), [7, 0, 4]),
]


@pytest.mark.parametrize("extruded", [False, True])
@pytest.mark.parametrize(("shape", "shifts"), CASES)
def test_the_kernel_matches_torch_in_thin_slabs(shape, shifts, extruded, monkeypatch):
    monkeypatch.setattr(refinement, "_VOXELS", {"cpu": 1})
    outside = (torch.rand(shape) < 0.1)[: 1 if extruded and len(shape) == 3 else None]
    with use_kernels(TWIN):
        expected = refined(shape, shifts, outside)
    assert not expected.volume[outside.expand(shape)].any()
    for kernels in cpu_kernels().values():
        with use_kernels(kernels):
            torch.testing.assert_close(refined(shape, shifts, outside), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize(("shape", "shifts"), CASES)
def test_a_compact_state_moves_as_floats_do(shape, shifts):
    outside = torch.rand(shape) < 0.1
    exact = refined(shape, shifts, outside)
    with use_kernels(TWIN):
        twin = refined_compactly(shape, shifts, outside)
    torch.testing.assert_close(twin.volume, exact.volume, atol=0.01, rtol=0)
    for kernels in cpu_kernels().values():
        with use_kernels(kernels):
            found = refined_compactly(shape, shifts, outside)
        assert not found.volume[outside].any()
        torch.testing.assert_close(found.volume, twin.volume, atol=4e-3, rtol=0)
        assert ((found.update - exact.update).abs() <= 0.01 + exact.update.abs().max() / 254).all()


@pytest.mark.parametrize("shape", [(37, 50), (20, 9, 21)])
def test_threads_change_nothing(shape, monkeypatch):
    results = []
    for threads in 1, 3:
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(refined(shape, [1] * len(shape), torch.zeros(shape, dtype=torch.bool)))
    torch.testing.assert_close(*results, atol=0, rtol=0)


@pytest.mark.parametrize("shape", [(96, 104), (88, 88, 88)])
def test_away_from_the_faces_it_is_the_network_that_was_trained(shape, device):
    state, refiner = random_state(shape), trained(len(shape), torch.device("cpu"))
    tuning, batch = tuned(refiner, state), type(state)(*(x[None] for x in state))
    start = tuning.start(batch)
    inputs = refiner.inputs(start, batch.momentum, batch.update, tuning)
    (change,) = refiner(iter([inputs]), tuning, periodic=True)
    found = refined(shape, [0] * len(shape), torch.zeros(shape, dtype=torch.bool), device).volume
    middle = (slice(40, -40),) * len(shape)
    assert change[0][middle].abs().max() > 0.01
    torch.testing.assert_close(found.cpu()[middle], (start + change)[0].relu()[middle])


@pytest.mark.parametrize(
    ("shape", "mirrored", "swap"),
    [((16, 24), [1], False), ((16, 24), [0], True), ((8, 16, 24), [0, 2], True)],
)
def test_a_turned_network_does_the_same_to_a_turned_volume(shape, mirrored, swap):
    state, refiner = random_state(shape), trained(len(shape), torch.device("cpu"))
    tuning, axes = tuned(refiner, state), [1 + axis for axis in mirrored]

    def change(network, volumes):
        return next(network(iter([network.inputs(*volumes, tuning)]), tuning, periodic=True))

    def turned(x):  # the first layer reads the next box, so the mirror stands one box on
        x = x.flip(axes).roll([2] * len(axes), axes)
        return x.mT if swap else x

    volumes = [x[None] for x in state[:3]]
    found = change(refiner.turned(mirrored, swap), [turned(x) for x in volumes])
    torch.testing.assert_close(found, turned(change(refiner, volumes)))


def test_the_weights_are_under_a_megabyte():
    sizes = [
        len(files("inrgrad.priors").joinpath(f"refiner-{n}d.safetensors").read_bytes())
        for n in (2, 3)
    ]
    assert sum(sizes) < 1e6


def test_training_lowers_the_error_on_new_objects(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_SHAPES", {2: (32, 32)})
    training.train(2, 50, tmp_path / "weights", faults=0.3)
    untrained, refiner = Refiner(2), Refiner(2)
    refiner.load_state_dict(safetensors.torch.load_file(tmp_path / "weights"))

    @torch.no_grad()
    def error(network):
        torch.manual_seed(1)
        objects, chance = Objects((32, 32), seed=1), random.Random(1)
        runs = [training.new_run(objects, chance, 0.3) for _ in range(16)]
        return training.advance(network, runs, 10, chance)[-1]

    assert error(refiner) < error(untrained) - 0.1
