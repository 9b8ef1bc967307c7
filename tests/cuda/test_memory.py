"""What the solvers hold on a GPU, counted on the meta device, against what the plan predicts."""

import weakref
from unittest.mock import Mock, patch

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.gpu.traffic import on_meta
from benchmarks.problems import problem
from inrgrad.problem.problem import Problem
from inrgrad.problem.settings import Settings
from inrgrad.problem.units import Units
from inrgrad.reconstruction.plan import peak_of
from inrgrad.solvers.learned import CompactLearned, Learned
from inrgrad.solvers.pdhg import Pdhg

aten = torch.ops.aten


class Peak(TorchDispatchMode):
    """Of the storages that are alive. Whatever is read back from the device is 1."""

    now = most = 0

    def __init__(self):
        super().__init__()
        self._alive = weakref.WeakSet()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, read = kwargs or {}, args and getattr(args[0], "is_meta", False)
        if read and function is aten._local_scalar_dense.default:
            return 1
        if read and str(kwargs.get("device")) == "cpu" and function is aten._to_copy.default:
            return torch.ones(args[0].shape)
        result = function(*args, **kwargs)
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor) and x.is_meta:
                self._count(x.untyped_storage())
        return result

    def _count(self, storage):
        if storage not in self._alive:
            self._alive.add(storage)
            self._add(storage.nbytes())
            weakref.finalize(storage, self._add, -storage.nbytes())

    def _add(self, size):
        self.now += size
        self.most = max(self.most, self.now)


class Idle:
    """Kernels that do nothing, and unlike a mock's keep no argument."""

    table = property(lambda self: self)

    def __getattr__(self, name):
        return lambda *_: None


def counted_and_predicted(solver, name, scale):
    scan = problem(name, scale)
    data = torch.zeros(()).expand(scan.geometry.shape)
    options = Settings(steps=2), Problem.ranks, Units(noise=0.01)
    task = Problem(scan.geometry, data, scan.grid, *options, lent=True)
    with (
        patch.object(Settings, "torch_device", lambda _: torch.device("meta")),
        patch("inrgrad.reconstruction.plan.on_subvoxels", lambda task: task),
        patch.object(Pdhg, "usual_strength", Mock(return_value=1.0)),
        on_meta(Idle()),
    ):
        with Peak() as peak:
            run = solver(task, solver.suiting(task))
            run.step(), run.step()
        return peak.most, peak_of(solver, task).total


@pytest.mark.parametrize("solver", [Learned, CompactLearned, Pdhg])
@pytest.mark.parametrize(("name", "scale"), [("cone128", 1), ("cone256", 1), ("walnut", 1)])
def test_a_solvers_peak_is_within_a_fifth_of_its_estimate(solver, name, scale):
    counted, predicted = counted_and_predicted(solver, name, scale)
    assert 0.8 < counted / predicted < 1.2
