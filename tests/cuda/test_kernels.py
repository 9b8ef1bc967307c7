"""The CUDA kernels against their twins, which run in float64 on the CPU."""

import copy
import mmap
from dataclasses import replace

import numpy as np
import pytest
import torch

import inrgrad
from inrgrad.geometry import Runs
from inrgrad.geometry.run_index import RunIndex
from inrgrad.kernels.dispatch import use_kernels
from inrgrad.kernels.interface import Detector, Draw
from inrgrad.kernels.twins import TWIN, denoising
from inrgrad.kernels.twins.footprint import BLUR
from inrgrad.kernels.twins.voxels import voxels_of
from inrgrad.models.evaluation import GridChunk
from inrgrad.priors import TotalVariation
from tests.cuda.problems import NAMES, assert_same_gradient, projector
from tests.measures import relative_error

DOUBLE = torch.zeros(0, dtype=torch.float64)
DRAW = Draw(0, 0x1234567890ABCDEF, 0x0FEDCBA987654321, False)
every_problem = pytest.mark.parametrize("name", NAMES)
either_order = pytest.mark.parametrize("ordered", [False, True], ids=["fast", "ordered"])


def assert_matches(got, expected, tolerance=5e-5):
    """In the worst element too, which a norm over many would hide."""
    assert relative_error(got, expected) < tolerance
    assert (got.cpu() - expected).abs().max() < 4 * tolerance * expected.abs().max()


def placed(name, gpu):
    """The runs and the views for the kernels, then for the twins."""
    return projector(name).placed(torch.zeros(0, device=gpu)), projector(name).placed(DOUBLE)


def chunks(count):
    """Chunks that start and end inside runs, among them one voxel and none."""
    edges = [0, 1, 1, count // 7, count]
    return [slice(*edges[i : i + 2]) for i in range(4)]


def project(kernels, runs, detector, values):
    accumulator = kernels.start_projection(detector, len(runs.shape))
    for chunk in chunks(runs.count):
        kernels.project_chunk(runs, chunk.start, values[chunk].clone(), detector, accumulator)
    return kernels.finish_projection(detector, len(runs.shape), accumulator)


def test_the_problems_reach_every_kind_of_view():
    tables = torch.cat([projector(name).placed(DOUBLE)[1].table for name in NAMES])
    kinds = {tuple(row) for row in tables[:, 18:21].int().tolist()}
    assert {axis for axis, _, _ in kinds} == {0, 1, 2}
    assert {(2, 0, 0), (2, 0, 1), (2, 1, 0), (2, 1, 1)} <= kinds


@every_problem
def test_projection(kernels, gpu, name):
    native, exact = placed(name, gpu)
    values = torch.randn(exact[0].count)
    expected = TWIN.start_projection(exact[1], len(exact[0].shape))
    TWIN.project_chunk(exact[0], 0, values.double(), exact[1], expected)
    for ordered in (False, True):
        got = project(replace(kernels, ordered=ordered), *native, values.to(gpu))
        assert_matches(got, expected)


@every_problem
def test_backprojection(kernels, gpu, name):
    (runs, detector), (all_runs, exact) = placed(name, gpu)
    data, before = torch.randn(detector.shape(len(runs.shape))), torch.randn(runs.count)
    expected = torch.zeros(runs.count, dtype=torch.float64)
    TWIN.backproject_chunk(all_runs, 0, exact, data.double(), expected)
    data, before = data.to(gpu), before.to(gpu) * float(expected.std())

    parts = [before[chunk].clone() for chunk in chunks(runs.count)]
    for chunk, part in zip(chunks(runs.count), parts, strict=True):
        kernels.backproject_chunk(runs, chunk.start, detector, data, part)
    assert_matches(torch.cat(parts) - before, expected)

    # Every voxel in a random order, so each weight is its voxel's adjoint.
    axes, draw = torch.rand(sum(runs.shape)), DRAW._replace(size=runs.count)
    sample = kernels.sample(runs, draw, 3, runs.count // 5, axes.to(gpu), detector, data)
    x, y, z = sample.voxels.cpu().long().T
    at_voxels = TWIN.unpack(all_runs, expected)[(z, y, x)[-len(runs.shape) :]]
    assert_matches(sample.weights, at_voxels)
    assert_matches(kernels.backproject_voxels(runs.shape, sample.voxels, detector, data), at_voxels)


@every_problem
def test_table_gradient(kernels, gpu, name):
    (_, detector), (runs, exact) = placed(name, gpu)
    # The longer list has several parts.
    voxels = voxels_of(runs, torch.randint(runs.count, (8300 if name == "parallel" else 150,)))
    weights, data = torch.randn(len(voxels)), torch.randn(detector.shape(len(runs.shape)))
    got = kernels.table_gradient(
        runs.shape, voxels.to(gpu), weights.to(gpu), detector, data.to(gpu)
    )
    twin = TWIN.table_gradient(runs.shape, voxels, weights.double(), exact, data.double(), BLUR)
    assert_same_gradient(got, twin)


def test_long_work_is_cut_into_several_launches(kernels, gpu):
    (runs, detector), _ = placed("cone, holes", gpu)
    values, data = torch.randn(runs.count, device=gpu), torch.randn(detector.shape(3), device=gpu)

    def both(kernels):
        back = torch.zeros(runs.count - 9, device=gpu)
        kernels.backproject_chunk(runs, 9, detector, data, back)
        return project(kernels, runs, detector, values).cpu(), back.cpu()

    for got, whole in zip(both(replace(kernels, pairs_per_launch=400)), both(kernels), strict=True):
        assert_matches(got, whole)


@pytest.mark.parametrize("name", ["fan, holes", "cone, helical"])
@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("views", [0, 1, 5, None])
def test_sample(kernels, gpu, name, stratified, views):
    (runs, detector), (all_runs, exact) = placed(name, gpu)
    detector, exact = detector.select(slice(views)), exact.select(slice(views))
    axes, data = torch.rand(sum(runs.shape)), torch.randn(detector.shape(len(runs.shape)))
    part = DRAW._replace(size=runs.count // 3, stratified=stratified), 2, runs.count // 3 - 5
    if views == 0:
        detector = exact = None
    got = kernels.sample(runs, *part, axes.to(gpu), detector, data.to(gpu))
    expected = TWIN.sample(all_runs, *part, axes.double(), exact, data.double())
    assert torch.equal(got.voxels.cpu(), expected.voxels)
    assert torch.equal(got.coordinates.cpu().double(), expected.coordinates)
    assert_matches(got.weights, expected.weights)


@pytest.mark.parametrize("name", ["parallel", "fan, holes", "cone, curved", "cone, holes"])
def test_coordinates_and_packing(kernels, gpu, name):
    (runs, _), (on_cpu, _) = placed(name, gpu)
    axes, volume = torch.rand(sum(runs.shape)), torch.rand(runs.shape)
    for chunk in chunks(runs.count):
        part = chunk.start, chunk.stop - chunk.start
        got = kernels.coordinates(runs, *part, axes.to(gpu))
        assert torch.equal(got.cpu(), TWIN.coordinates(on_cpu, *part, axes))
    packed = kernels.pack(runs, volume.to(gpu))
    assert torch.equal(packed.cpu(), TWIN.pack(on_cpu, volume))
    assert torch.equal(kernels.unpack(runs, packed).cpu(), volume * projector(name).grid.mask())


@pytest.mark.parametrize("name", ["parallel", "fan, holes", "cone, holes"])
def test_ordinals_of_coordinates(kernels, gpu, name):
    grid = projector(name).grid
    voxels = torch.randint(-2, max(grid.shape) + 2, (3001, 3), dtype=torch.int32)
    voxels[:, 2] *= grid.ndim == 3
    expected = RunIndex.of(grid.runs, voxels.device).locate(voxels)
    assert torch.equal(kernels.locate(RunIndex.of(grid.runs, gpu), voxels.to(gpu)).cpu(), expected)
    assert expected.min() < 0 < expected.max()


@pytest.mark.parametrize("shape", [(37, 43), (1, 5), (7, 19, 17), (1, 4, 3), (3, 1, 1)])
@pytest.mark.parametrize("extruded", [False, True])
def test_denoising(kernels, gpu, shape, extruded):
    noisy, inside = torch.rand(shape) - 0.1, (torch.rand(shape) < 0.9)[: extruded or None].float()
    given = noisy, inside, torch.zeros(len(shape), *shape), torch.empty(shape)
    exact, got = [x.double() for x in given], [x.to(gpu, copy=True) for x in given]
    numbers = [1.0, 0.6, 0.8][: len(shape)], 0.03, 6.0, 5
    denoising.denoise(*exact[:2], *numbers, *exact[2:])
    kernels.denoise(*got[:2], *numbers, *got[2:])
    assert_matches(got[2], exact[2])
    assert_matches(got[3], exact[3])


@pytest.mark.parametrize("name", ["cone, helical", "cone, large voxels", "tilted"])
def test_a_nan_in_projection_or_backprojection_stays_near_its_rays(kernels, gpu, name):
    (runs, detector), _ = placed(name, gpu)
    values = torch.full([runs.count], torch.nan, device=gpu)
    assert project(kernels, runs, detector, values).isnan().any()
    data, back = torch.ones(detector.shape(3), device=gpu), torch.zeros_like(values)
    data[0, detector.rows // 2, detector.cols // 2] = torch.nan
    kernels.backproject_chunk(runs, 0, detector, data, back)
    assert back.isnan().float().mean() < 0.2


def hash_problem(dim, levels, features, size):
    grid = inrgrad.HashGrid(
        dim,
        levels=levels,
        features=features,
        base_resolution=2,
        max_resolution=29,
        table_size=150,
        extent=(0.6, 1, 0.4, 0.5)[:dim],
    )
    points = torch.rand(size, dim) * 1.2 - 0.1
    points[0], points[-1] = 0, 1
    return grid.layout, torch.randn_like(grid.table), points, torch.randn(size, levels * features)


@either_order
@pytest.mark.parametrize("dim", [2, 3, 4])
@pytest.mark.parametrize(("levels", "features"), [(1, 1), (16, 2), (13, 3), (2, 37)])
def test_hash_encoding(kernels, gpu, ordered, dim, levels, features):
    kernels = replace(kernels, ordered=ordered)
    layout, table, points, grad = hash_problem(dim, levels, features, 77)
    got = kernels.hash_encode(layout.to(gpu), table.to(gpu), points.to(gpu))
    assert_matches(got, TWIN.hash_encode(layout, table.double(), points.double()))

    got, expected = table.to(gpu, copy=True), table.double()
    kernels.hash_encode_backward(layout.to(gpu), points.to(gpu), grad.to(gpu), got)
    TWIN.hash_encode_backward(layout, points.double(), grad.double(), expected)
    assert_matches(got, expected)


def network(dim, **sizes):
    sizes = {"base_resolution": 2, "max_resolution": 29, "table_size": 150, "levels": 3} | sizes
    model = inrgrad.HashGrid(dim, **sizes)
    torch.nn.init.normal_(model.table)
    return model


def in_float64(model, points):
    exact = copy.deepcopy(model).cpu().double()
    return exact, exact(points.cpu().double())


NETWORKS = {
    "the default preset's": (3, {"levels": 6, "width": 16, "depth": 1}),
    "the usual": (3, {"levels": 16, "base_resolution": 16, "max_resolution": 512}),
    "one unit": (2, {"levels": 1, "features": 1, "width": 1}),
    "odd": (2, {"levels": 11, "features": 3, "width": 17}),
    "widest": (2, {"levels": 2, "features": 32, "width": 64, "depth": 1}),
    "timed": (4, {"width": 33}),
}


@either_order
@pytest.mark.parametrize("name", NETWORKS)
def test_hash_network(kernels, gpu, ordered, name):
    dim, sizes = NETWORKS[name]
    model = network(dim, **sizes, table_size=2**19 if name == "the usual" and not ordered else 1100)
    points, slopes = torch.rand(293, dim) * 1.2 - 0.1, torch.randn(293, 1)
    exact, expected = in_float64(model, points)
    with use_kernels(replace(kernels, ordered=ordered)):
        got = model.to(gpu)(points.to(gpu))
        got.backward(slopes.to(gpu))
    expected.backward(slopes.double())
    assert "HashNetwork" in got.grad_fn.name()
    assert_matches(got.detach(), expected.detach())
    for ours, twin in zip(model.parameters(), exact.parameters(), strict=True):
        assert_matches(ours.grad, twin.grad)


@pytest.mark.parametrize(("name", "dim"), [("fan, holes", 2), ("cone, holes", 3), ("tilted", 4)])
def test_hash_network_on_the_grid(kernels, gpu, name, dim):
    (runs, _), _ = placed(name, gpu)
    model, axes = network(dim, width=9).to(gpu), torch.rand(sum(runs.shape), device=gpu)
    chunk = GridChunk(runs, 7, min(runs.count - 9, 700), axes, time=axes[3] if dim == 4 else None)
    with use_kernels(kernels):
        got, points = model.evaluate_grid(chunk), chunk.coordinates()
    assert_matches(got, in_float64(model, points)[1].detach())


def test_hash_network_on_more_points_than_threads(kernels, gpu):
    model, points = network(2, levels=1, width=2, depth=1), torch.rand(2**19 + 300, 2)
    with torch.no_grad():
        expected = model(points)
        with use_kernels(kernels):
            assert_matches(model.to(gpu)(points.to(gpu)).cpu(), expected)


def test_hash_network_with_a_frozen_table_no_points_or_a_nan(kernels, gpu):
    model, points = network(3, width=8).to(gpu), torch.rand(40, 3, device=gpu)
    model.table.requires_grad_(False)
    exact, expected = in_float64(model, points)
    expected.sum().backward()
    with use_kernels(kernels):
        (model(points).sum() + model(points[:0]).sum()).backward()
        assert_matches(model.mlp[0].weight.grad, exact.mlp[0].weight.grad)
        assert model(points).isfinite().all() and model.table.grad is None
        model.table.fill_(torch.nan)
        assert model(points).isnan().all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: network(3, width=65),
        lambda: network(3, levels=13, features=5),
        lambda: network(3, depth=0),
        lambda: network(3, depth=3, width=8),
        lambda: inrgrad.Siren(3, width=8, depth=2),
        lambda: inrgrad.FourierMLP(3, frequencies=4, width=8, depth=2),
    ],
)
def test_other_networks_are_left_to_torch(kernels, gpu, make):
    (runs, _), _ = placed("cone, holes", gpu)
    model, chunk = make().to(gpu), GridChunk(runs, 0, 20, torch.rand(sum(runs.shape), device=gpu))
    with use_kernels(kernels):
        assert model.evaluate_grid(chunk) is None
        got, points = chunk.evaluate(model), chunk.coordinates()
    assert_matches(got, in_float64(model, points)[1].detach())


def spread(kernels, gpu, layout, table, points, grad):
    sums = torch.zeros_like(table, device=gpu)
    kernels.hash_encode_backward(layout.to(gpu), points.to(gpu), grad.to(gpu), sums)
    return sums.cpu()


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_ordered_hash_sums_hold_any_scale_with_all_points_on_one_node(kernels, gpu, scale):
    layout, table, points, grad = hash_problem(2, 2, 2, 1023)
    ordered = replace(kernels, ordered=True)
    sums = spread(ordered, gpu, layout, table, points * 0, torch.full_like(grad, -1.99 * scale))
    assert sums[sums != 0].tolist() == pytest.approx([-1.99 * 1023 * scale] * 4, rel=1e-6, abs=0)


@either_order
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_hash_gradient_that_is_not_finite_stays_so(kernels, gpu, ordered, bad):
    layout, table, points, grad = hash_problem(3, 2, 2, 9)
    grad[4, 1] = bad
    sums = spread(replace(kernels, ordered=ordered), gpu, layout, table, points, grad)
    assert not sums.isfinite().all()


@either_order
def test_nothing_to_do(kernels, gpu, ordered):
    kernels = replace(kernels, ordered=ordered)
    layout, table, points, grad = hash_problem(3, 2, 2, 9)
    assert not spread(kernels, gpu, layout, table, points[:0], grad[:0]).any()
    assert not spread(kernels, gpu, layout, table, points, grad * 0).any()
    (runs, detector), _ = placed("tilted", gpu)
    values = torch.ones(runs.count, device=gpu)
    assert project(kernels, runs, detector.select(slice(0)), values).shape == (0, 37, 45)


@pytest.mark.parametrize("name", ["parallel", "cone, holes", "looking along z"])
def test_ordered_sums_are_the_same_every_time(kernels, gpu, name):
    (runs, detector), _ = placed(name, gpu)
    ordered, values = replace(kernels, ordered=True), torch.randn(runs.count, device=gpu)
    problem = hash_problem(len(runs.shape), 3, 2, 300)
    model = network(len(runs.shape), width=8).to(gpu)

    def results():
        data, back = project(ordered, runs, detector, values), torch.zeros_like(values)
        ordered.backproject_chunk(runs, 0, detector, data, back)
        with use_kernels(ordered):
            grads = torch.autograd.grad(model(problem[2].to(gpu)).sum(), list(model.parameters()))
        return data, back, spread(ordered, gpu, *problem), *grads

    assert all(map(torch.equal, results(), results()))


def test_ordinals_beyond_32_bits(kernels, gpu):
    shape = (2**21 - 3, 67, 63)
    runs, axes = Runs.from_section(shape, np.ones(shape[1:], bool)), torch.rand(sum(shape))
    assert runs.count > 2**33
    for stratified in (False, True):
        part = DRAW._replace(size=2**33 + 1, stratified=stratified), 2**33 - 40, 41
        got = kernels.sample(runs.to(gpu), *part, axes.to(gpu))
        assert torch.equal(got.voxels.cpu(), TWIN.sample(runs, *part, axes).voxels)
    got = kernels.coordinates(runs.to(gpu), runs.count - 41, 41, axes.to(gpu))
    assert torch.equal(got.cpu(), TWIN.coordinates(runs, runs.count - 41, 41, axes))


def test_pixels_beyond_32_bits(kernels, gpu):
    views, side = 129, 4096  # the last view starts at element 2^31
    size = views * side * side
    if gpu.type == "cpu":  # pages that are never touched take no memory
        try:
            data = torch.frombuffer(mmap.mmap(-1, 4 * size), dtype=torch.float32)
        except OSError:
            pytest.skip("the system refuses 9 GB of address space")
    elif torch.cuda.mem_get_info(gpu)[0] > 5 * size:
        data = torch.zeros(size, device=gpu)
    else:
        pytest.skip("the GPU has under 11 GB free")
    geometry = inrgrad.ParallelBeam([0.0], (side, side), 1.0)
    runs, last = inrgrad.Projector(geometry, inrgrad.Grid((2, 2, 2), 1.0, fov=None)).placed(data)
    missing = last.table.repeat(views - 1, 1)
    missing[:, 3] = -9  # these views' shadows fall beside the detector
    detector = Detector(torch.cat([missing, last.table]), side, side)

    kernels.project_chunk(runs, 0, data.new_ones(8), detector, data)
    data[-side * side :] = kernels.finish_projection(
        last, 3, data[-side * side :].clone()
    ).flatten()
    values = data.new_zeros(8)
    kernels.backproject_chunk(runs, 0, detector, data, values)
    listed = kernels.backproject_voxels(runs.shape, runs.starts, detector, data)
    # Each ray crosses two voxels of 1 mm, and each voxel has one pixel.
    assert [*values.tolist(), *listed.tolist()] == pytest.approx([2.0] * 12)


@pytest.mark.parametrize(
    ("name", "sampling", "options"),
    [
        ("fan, truncated", "uniform", {"chunk_size": 500}),
        ("fan, truncated", "importance", {"path": "dense"}),
        ("tilted", "uniform", {"path": "dense"}),
        ("tilted", "stratified", {"chunk_size": 1100}),
        ("cone, curved", "importance", {"path": "streamed"}),
    ],
)
def test_the_whole_layer(kernels, gpu, name, sampling, options):
    A = projector(name)
    inr = inrgrad.HashGrid(A.grid.ndim, levels=3, base_resolution=3, max_resolution=17, width=8)
    torch.nn.init.normal_(inr.table)
    if name == "tilted":
        inr.mlp.register_forward_hook(lambda *_: None)  # which leaves the perceptron to torch
    views, prior = slice(0, None, 2), TotalVariation(0.1) if sampling == "importance" else None
    data = torch.randn(A.projection_shape)[views]

    def step(kernels, device):
        layer = inrgrad.INRProjection(
            copy.deepcopy(inr).to(device), A, 1 / 20, sampling, seed=1, **options
        )
        with use_kernels(kernels):
            z, *penalty = layer(views, prior=prior) if prior else [layer(views)]
            ((z * data.to(device)).sum() + sum(penalty)).backward()
        return z, *(parameter.grad for parameter in layer.parameters())

    for got, expected in zip(step(kernels, gpu), step(TWIN, "cpu"), strict=True):
        assert relative_error(got, expected) < 1e-3
