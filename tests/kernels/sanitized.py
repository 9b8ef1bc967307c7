"""Builds the CPU kernels with AddressSanitizer and UBSan, and runs them all on random scans.

`python -m tests.kernels.sanitized SET [SCANS]` does both, for one instruction set and that many
scans of each kind. AddressSanitizer must be in a process from its start, so the scans get a process
of their own.
"""

import importlib.util
import subprocess
import sys
import warnings

import torch
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import inrgrad
from build_support.cpu import _X86
from build_support.ninja_build import CSRC, Unit, binding_flags, build, compiler
from inrgrad.geometry.coordinates import axis_coordinates
from inrgrad.kernels import ops
from inrgrad.kernels.denoising import denoise
from inrgrad.kernels.pages import Recycler
from inrgrad.kernels.splines import Spline
from inrgrad.models.evaluation import GridChunk
from tests.cuda import host
from tests.priors.states import refined, refined_compactly
from tests.projectors.random_scans import KINDS, projectors


def build_module(instruction_set):
    plain = [*compiler(), "-std=c++17", "-fPIC", "-fvisibility=hidden", "-pthread"]
    # One set of kernels stands in for all three.
    names = [f"-D{name}=sanitized" for name in _X86]
    units = [Unit("module", CSRC / "cpu_module.cpp", [*plain, *binding_flags(), "-O0", *names])]
    flags = ["-O0", "-g1", *host._SANITIZERS, *_X86[instruction_set], "-DINRGRAD_ISA=sanitized"]
    # Inlining and inline checks would multiply the time that the build takes.
    flags += ["-Dalways_inline=", "--param=asan-instrumentation-with-call-threshold=0"]
    units += [Unit(path.stem, path, [*plain, *flags]) for path in sorted(CSRC.glob("cpu/*.cpp"))]
    folder = host.ROOT / "build" / f"sanitized-{instruction_set}"
    build(units, [*host._SANITIZERS, "-pthread"], folder / "_cpu.so", folder)
    return folder / "_cpu.so"


def run(instruction_set, scans):
    module = build_module(instruction_set)
    code = f"from tests.kernels.sanitized import exercise; exercise({str(module)!r}, {scans})"
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=host.ROOT,
        env=host.environment(module),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


class _Watched:
    """A table of kernels that notes which of them nobody has asked for."""

    def __init__(self, table):
        self._table = table
        self.unused = {name for name in dir(table) if not name.startswith("_")}

    def __getattr__(self, name):
        self.unused.discard(name)
        return getattr(self._table, name)


@st.composite
def _models(draw, dim):
    mlp = {"width": draw(st.integers(1, 20)), "depth": draw(st.integers(1, 2))}
    kind = draw(st.sampled_from([inrgrad.HashGrid, inrgrad.Siren, inrgrad.FourierMLP]))
    if kind is inrgrad.Siren:
        return kind(dim, **mlp)
    if kind is inrgrad.FourierMLP:
        return kind(dim, frequencies=draw(st.integers(1, 9)), **mlp)
    finest = draw(st.integers(4, 300))
    sizes = {
        "levels": st.integers(1, 3),
        "features": st.integers(1, 5),
        "base_resolution": st.integers(1, 4),
        "max_resolution": st.just(finest),
        "table_size": st.integers(2 * finest + 2, 2000),
    }
    return kind(dim, **draw(st.fixed_dictionaries(sizes)), **mlp)


def _project(projector):
    x, y = torch.rand(projector.grid.shape), torch.rand(projector.projection_shape)
    for result in projector(x), projector.T(y), projector.backproject_filtered([(slice(None), y)]):
        assert result.isfinite().all()
    assert ops.table_gradient(x, y, *projector.placed(x)).isfinite().all()
    runs = projector.grid.runs
    ops.kernels_for(x).coordinates(runs, 0, runs.count, torch.rand(sum(runs.shape)))


def _regularise(grid, data):
    shifts = [data.draw(st.integers(0, 7)) for _ in grid.shape]
    step = data.draw(st.sampled_from([refined, refined_compactly]))
    assert step(grid.shape, shifts, ~grid.mask()).volume.isfinite().all()


def _denoise(grid, data):
    inside = grid.mask()[: data.draw(st.sampled_from([1, None]))].float().contiguous()
    dual, x = torch.zeros(grid.ndim, *grid.shape), torch.empty(grid.shape)
    steps = data.draw(st.integers(0, 4))
    denoise(torch.randn(grid.shape), inside, [1] * grid.ndim, 0.3, steps, dual, x)
    assert x.isfinite().all()


def _interpolate(grid):
    spline, places = Spline(grid.shape), max(grid.shape) * torch.randn(grid.ndim, 300)
    places[:, 0], places[:, 1] = torch.nan, torch.inf
    volume = torch.rand(grid.shape, requires_grad=True)
    spline.read(spline.coefficients(volume), places.requires_grad_()).sum().backward()
    assert volume.grad.isfinite().all() and places.grad.isfinite().all()


def _train(projector, data):
    model = data.draw(_models(projector.grid.ndim))
    layer = inrgrad.INRProjection(
        model,
        projector,
        data.draw(st.sampled_from([0.01, 0.1, 1])),
        data.draw(st.sampled_from(["uniform", "stratified"])),
        path=data.draw(st.sampled_from(["streamed", "dense"])),
        chunk_size=max(8, projector.grid.runs.count // data.draw(st.integers(1, 3))),
    )
    if data.draw(st.booleans()):
        z, penalty = layer(prior=inrgrad.TotalVariation())
        (z.sum() + penalty).backward()
    else:
        layer().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    if isinstance(model, inrgrad.HashGrid):
        if model.dim == 3:
            runs, axes = projector.grid.runs, axis_coordinates(projector.grid, "unit").float()
            first = data.draw(st.integers(0, runs.count - 1))
            chunk = GridChunk(runs, first, runs.count - first, axes, gradients=Recycler())
            chunk.evaluate(model).sum().backward()
            assert model.table.grad.isfinite().all()
        points = torch.randn(data.draw(st.integers(0, 200)), model.dim) * 3
        points[:1], points[1:2] = torch.nan, torch.inf
        model(points).sum().backward()
        torch.ops.inrgrad.hash_encode(model.layout, model.table, points).sum().backward()


def exercise(path, scans):
    spec = importlib.util.spec_from_file_location("_cpu", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    table = _Watched(module.instruction_sets["baseline"])
    module.instruction_sets = {"sanitized": table}
    sys.modules["inrgrad._cpu"] = module

    @settings(
        max_examples=scans,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(data=st.data())
    def check(kind, data):
        projector = data.draw(projectors(kind, degenerate=data.draw(st.booleans())))
        _project(projector)
        _train(projector, data)
        _regularise(projector.grid, data)
        _denoise(projector.grid, data)
        _interpolate(projector.grid)

    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    for index, kind in enumerate(KINDS):
        torch.set_num_threads(1 + index % 2)
        check(kind)
    assert not table.unused, f"these kernels never ran: {sorted(table.unused)}"


if __name__ == "__main__":
    result = run(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 100)
    print(result.stdout or "The sanitizers found nothing.")
    sys.exit(result.returncode)
