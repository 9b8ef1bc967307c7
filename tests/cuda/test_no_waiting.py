"""A training step must queue its work on a GPU without waiting for it.

The meta device stands in for one. It holds no values, so reading one back fails, as does mixing
its tensors with the CPU's.
"""

from contextlib import contextmanager
from unittest.mock import Mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import inrgrad
from benchmarks.gpu.traffic import on_meta
from inrgrad.priors import TotalVariation
from inrgrad.problem.problem import Problem
from inrgrad.solvers.learned import Learned, LearnedRecipe
from tests.cuda.problems import projector
from tests.priors.examples import Hessian
from tests.projectors.learned_beams import arguments, beam, subject

aten = torch.ops.aten


class NoBlockingCopies(TorchDispatchMode):
    """On CUDA, a plain copy from the host waits for everything queued before it."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        if function is aten._to_copy.default and args[0].is_cpu and result.is_meta:
            assert kwargs.get("non_blocking"), "a blocking copy from the host"
        if function is aten.index.Tensor and args[0].is_meta:
            assert not any(i is not None and i.is_cpu for i in args[1]), "indices on the host"
        return result


@contextmanager
def no_waiting(device):
    if device == "meta":
        with NoBlockingCopies():
            yield
        return
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.fixture(params=["meta", "cuda"] if torch.cuda.is_available() else ["meta"])
def where(request):
    if request.param == "cuda":
        yield "cuda"
        return
    with on_meta(Mock()):  # kernels that do nothing suit tensors that hold nothing
        yield "meta"


@pytest.mark.parametrize(
    ("name", "sampling", "path", "prior"),
    [
        ("fan, truncated", "uniform", "streamed", None),
        ("fan, truncated", "importance", "dense", TotalVariation()),
        ("cone, curved", "importance", "streamed", TotalVariation()),
        ("cone, curved", "uniform", "streamed", Hessian()),
        ("fan, truncated", "stratified", "dense", Hessian()),
        ("tilted", "stratified", "dense", None),
    ],
)
def test_a_step_waits_for_nothing(where, name, sampling, path, prior):
    A = projector(name)
    inr = inrgrad.HashGrid(A.grid.ndim, levels=2, max_resolution=20, width=8).to(where)
    layer = inrgrad.INRProjection(inr, A, sampling=sampling, path=path)
    loss, data = inrgrad.FilteredLeastSquares(A), torch.zeros(A.projection_shape, device=where)

    def step(views):
        z, *penalty = layer(views, prior=prior) if prior else [layer(views)]
        (loss(z, data[views], views) + sum(penalty)).backward()

    step(slice(0, None, 2))  # the first step moves the geometry to the device
    with no_waiting(where):
        step(slice(1, None, 2))
    assert all(parameter.grad.device.type == where for parameter in layer.parameters())


@pytest.mark.parametrize("kind", ["fan", "curved cone", "tilted and rolled", "matrices"])
@pytest.mark.parametrize("path", ["auto", "streamed"])
def test_a_geometry_on_the_device_is_learned_with_no_wait(where, kind, path):
    given = arguments(kind)
    geometry = beam(kind, **given)
    A = inrgrad.Projector(geometry, subject(geometry.ndim)[0])
    inr = inrgrad.HashGrid(A.grid.ndim, levels=2, max_resolution=20, width=8).to(where)
    layer = inrgrad.INRProjection(inr, A, path=path)
    for tensor in given.values():  # a beam cannot be built from tensors that hold no values
        torch.utils.swap_tensors(tensor, tensor.detach().to(where).requires_grad_())
    layer([0]).sum().backward()
    with no_waiting(where):
        layer([3, 1]).square().sum().backward()
    assert all(tensor.grad.device.type == where for tensor in given.values())


@pytest.mark.parametrize("name", ["fan, truncated", "tilted"])
def test_the_learned_priors_steps_wait_only_to_report_the_loss(where, name):
    A = projector(name)
    data, roots = torch.rand(2, *A.projection_shape)
    settings = Mock(seed=0, torch_device=lambda: torch.device(where))
    problem = Problem(A.geometry, data, A.grid, settings, root_weights=roots)
    solver = Learned(problem, LearnedRecipe(steps=3, averaged=2, noise=0.01))
    solver.spectrum = torch.ones(3, device=where)  # a run finds it once, and waits for it

    def step(index):
        assert solver.prepare(index).device.type == solver.commit(index).device.type == where

    step(0)
    with no_waiting(where):
        step(1)
        step(2)
