"""What a step holds, what is predicted, and what a limit changes."""

import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import inrgrad
from inrgrad import INRProjection, TotalVariation
from inrgrad.layer.plan import Job
from tests.layer.problems import gradient, model, projector, worst_error
from tests.priors.examples import Experts, Hessian


class Allocations(TorchDispatchMode):
    """The largest tensor that torch makes, and the most that are alive at once, in bytes."""

    def __init__(self, *existing):
        super().__init__()
        self.alive, self.largest, self.peak = {}, 0, 0
        self.existing = {tensor.untyped_storage().data_ptr() for tensor in existing}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            storage = tensor.untyped_storage() if isinstance(tensor, torch.Tensor) else None
            if storage is not None and storage.data_ptr() not in self.existing:
                self.alive[storage.data_ptr()] = weakref.ref(storage), storage.nbytes()
                self.largest = max(self.largest, storage.nbytes())
        self.alive = {key: entry for key, entry in self.alive.items() if entry[0]() is not None}
        self.peak = max(self.peak, sum(size for _, size in self.alive.values()))
        return result


def tall(depth):
    geometry = inrgrad.ConeBeam([10, 100], (24, 24), 4.0, sod=200, sdd=400)
    return inrgrad.Projector(geometry, inrgrad.Grid((depth, 32, 32), (32 / depth, 1, 1)))


def watch(layer, **call):
    layer(**call)
    with Allocations() as seen:
        outputs = layer(**call)
        sum(output.sum() for output in (outputs if call else [outputs])).backward()
    return seen


@pytest.mark.parametrize("call", [{}, {"prior": TotalVariation()}], ids=["plain", "prior"])
@pytest.mark.parametrize("sampling", ["uniform", "stratified", "importance"])
def test_the_streamed_path_holds_no_more_for_ten_times_the_voxels(device, sampling, call):
    def peak(depth, path):
        inr = model("hash", 3).to(device)
        options = {"count": 300, "path": path, "chunk_size": 1 << 14}
        return watch(INRProjection(inr, tall(depth), sampling=sampling, **options), **call).peak

    assert peak(500, "streamed") < 1.1 * peak(50, "streamed")
    assert peak(500, "dense") > 4 * 500 * 32 * 32


def test_the_exact_gradient_takes_bounded_memory(device):
    def peak(depth):
        inr = model("hash", 3).to(device)
        return watch(INRProjection(inr, tall(depth), 1, chunk_size=1 << 13)).peak

    assert peak(160) < 1.1 * peak(16)


def test_a_prior_on_tiles_holds_no_more_for_ten_times_the_voxels(device):
    def peak(depth):
        inr = model("hash", 3).to(device)
        layer = INRProjection(inr, tall(depth), 1 / 4, path="streamed", chunk_size=1 << 12)
        return watch(layer, prior=Hessian()).peak

    assert peak(480) < 1.1 * peak(48)


PRIORS = [{"prior": prior} for prior in (TotalVariation(), Hessian(), Experts(3))]


@pytest.mark.parametrize("call", [{}, *PRIORS, {"return_volume": True}])
@pytest.mark.parametrize("name", ["hash", "user"])
def test_the_estimate_covers_the_tensors_of_a_step(device, name, call):
    layer = INRProjection(model(name, 3).to(device), tall(200))
    estimate = layer.estimate_memory(**call)
    assert watch(layer, **call).peak < estimate.total - estimate.runtime


def test_a_limit_shrinks_the_chunks_and_keeps_the_gradient(device):
    inr, A, prior = model("user", 3).to(device), tall(300), TotalVariation(0.1)
    free = INRProjection(inr, A, seed=0)
    estimate = free.estimate_memory(prior=prior)
    room = (estimate.total - estimate.runtime) // 5
    tight = INRProjection(inr, A, seed=0, memory_limit=estimate.runtime + room)
    got, expected = (gradient(sum(t.sum() for t in f(prior=prior)), inr) for f in (tight, free))
    assert worst_error(got, expected) < 1e-4
    assert watch(tight, prior=prior).peak < room < watch(free, prior=prior).peak


def job(side, **options):
    grid, cpu = inrgrad.Grid((side,) * 3, 0.1), torch.device("cpu")
    sizes = {"views": 120, "count": grid.runs.count // 512} | options
    return Job.of(grid, (120, 972, 768), 50_000_000, cpu, **sizes)


def test_a_prior_holds_a_small_grid_only_if_that_fits():
    held = job(300, prior=True).plan(10**10)
    assert held.holds
    assert not job(300, prior=True).plan(held.estimate.total - held.estimate.volume // 2).holds
    assert not job(300, prior=True, may_hold=False).plan(10**10).holds
    assert not job(501, prior=True).plan(10**10).holds


def test_a_job_that_cannot_fit_is_refused_before_it_allocates(device):
    geometry = inrgrad.ConeBeam(torch.arange(3000) * 0.12, (4000, 4000), 0.01, sod=200, sdd=400)
    A = inrgrad.Projector(geometry, tall(16).grid)
    layer = INRProjection(model("user", 3).to(device), A, memory_limit="2GB")
    message = r"needs about 6\d\d GB .* memory_limit is 2.00 GB; use fewer views"
    with Allocations() as seen, pytest.raises(MemoryError, match=message):
        layer()
    assert seen.largest < 10**6


def test_a_volume_that_no_machine_holds_is_refused():
    geometry = inrgrad.ParallelBeam([0], (8, 8), 1.0)
    A = inrgrad.Projector(geometry, inrgrad.Grid((4_000_000, 500, 500), (1e-6, 0.01, 0.01)))
    layer = INRProjection(model("user", 3), A)
    for work in [layer.volume, lambda: layer(return_volume=True)]:
        with pytest.raises(MemoryError, match=r"the memory of cpu .* use a coarser grid"):
            work()


def test_a_limit_does_not_keep_the_volume_from_the_user():
    layer = INRProjection(model("user", 2), projector(2), memory_limit=1)
    assert layer.volume().shape == (19, 23)
    with pytest.raises(MemoryError, match="the limit is for the whole process"):
        layer()
