"""The learned prior's network: its kernel, its streamed form and the form that is trained."""

import itertools
import random
from importlib.resources import files
from unittest.mock import Mock

import pytest
import safetensors.torch
import torch

from inrgrad.kernels.dispatch import cpu_kernels, use_kernels
from inrgrad.kernels.twins import TWIN
from inrgrad.priors import refinement
from inrgrad.priors.refiner import Refiner, trained
from inrgrad.priors.streams import windows
from tests.priors.states import random_state, refined, refined_compactly, tuned
from training import refiner as training
from training.supply import tasks_of
from training.tasks import Hessians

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
def test_away_from_the_faces_it_is_the_network_that_was_trained(shape, device, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    state, refiner = random_state(shape), trained(len(shape), torch.device("cpu"))
    tuning, batch = tuned(refiner, state), type(state)(*(x[None] for x in state))
    start = tuning.start(batch)
    inputs = refiner.inputs(start, batch.momentum, batch.update, tuning)
    (change,) = refiner(iter([inputs]), tuning)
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
        return next(network(iter([network.inputs(*volumes, tuning)]), tuning))

    def turned(x):  # the first layer reads the next box, so the mirror stands one box on
        x = x.flip(axes).roll([2] * len(axes), axes)
        return x.mT if swap else x

    volumes = [x[None] for x in state[:3]]
    found = change(refiner.turned(mirrored, swap), [turned(x) for x in volumes])
    torch.testing.assert_close(found, turned(change(refiner, volumes)))


@pytest.mark.parametrize("ends", [(0, 1), (1, 0), (1, 1)])
def test_a_periodic_margin_has_its_gradient(ends):
    slab = torch.rand(2, 3, 1, 4, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: next(windows(iter([x]), *ends, None)), [slab])


@pytest.mark.parametrize("version", ["", "-v2"])
def test_the_weights_are_under_a_megabyte(version):
    names = (f"refiner-{n}d{version}.safetensors" for n in (2, 3))
    assert sum(len(files("inrgrad.priors").joinpath(name).read_bytes()) for name in names) < 1e6


def test_weights_of_a_later_release_are_asked_for():
    with pytest.raises(ValueError, match="version 99 of the learned prior; upgrade"):
        trained(2, torch.device("cpu"), 99)


def test_training_lowers_the_error_on_new_objects(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_SHAPES", {2: (32, 32)})
    monkeypatch.setattr(training, "_BATCHES", {2: (1, 3)})
    monkeypatch.setattr(training, "time", Mock(monotonic=itertools.count().__next__))
    training.train(2, tmp_path / "weights", seconds=70, start=None, workers=0)
    untrained, refiner = Refiner(2), Refiner(2)
    refiner.load_state_dict(safetensors.torch.load_file(tmp_path / "weights"))
    tasks = [task for seed in range(8) for task in tasks_of((32, 32), seed < 4, seed, count=2)]

    @torch.no_grad()
    def error(network):
        runs = [training.Run.of(task, 1) for task in tasks]
        return training.advance(network, runs, 10, random.Random(1))[-1].mean()

    assert error(refiner) < error(untrained) - 0.1


@pytest.mark.parametrize("shape", [(32, 32), (16, 24, 24)])
def test_a_training_scans_truth_nearly_explains_its_data(shape):
    shares = []
    for task in (task for seed in range(3) for task in tasks_of(shape, True, seed, count=3)):
        left = task.descent - Hessians.apply(task.truth[None], [task])[0]
        shares.append(float(left.norm() / task.descent.norm()))
    assert sorted(shares)[4] < 0.15
