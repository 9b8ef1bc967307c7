"""The layer's gradient by a learned geometry, against the projector's on the whole volume."""

import pytest
import torch
from torch import nn

import inrgrad
from tests.layer.problems import (
    Voxels,
    Wrapped,
    beside,
    data_for,
    dense_volume,
    flat,
    model,
    worst_error,
)
from tests.measures import relative_error
from tests.priors.examples import Hessian
from tests.projectors.learned_beams import BEAMS, arguments, beam, central_differences, subject


def learned(kind):
    given = arguments(kind)
    geometry = beam(kind, **given)
    return inrgrad.Projector(geometry, subject(geometry.ndim)[0]), list(given.values())


def misfit(z, A):
    return (z - data_for(A, z.device)[: z.shape[-A.grid.ndim]]).square().sum()


@pytest.mark.parametrize("kind", BEAMS)
def test_the_whole_sample_gives_the_exact_gradient(kind, device):
    A, pose = learned(kind)
    inr = model("hash", A.grid.ndim).to(device)
    tensors = [*pose, *inr.parameters()]
    got = torch.autograd.grad(misfit(inrgrad.INRProjection(inr, A, 1)(), A), tensors)
    expected = torch.autograd.grad(misfit(A(dense_volume(inr, A.grid)), A), tensors)
    assert worst_error(got, expected) < 2e-3


def test_it_matches_central_differences_of_the_layer():
    inr, grid = model("user", 2).double(), subject(2)[0]

    def loss(angles):
        A = inrgrad.Projector(beam("fan", angles_deg=angles), grid)
        return misfit(inrgrad.INRProjection(inr, A, 1)(), A)

    angles = arguments("fan")["angles_deg"]
    got = torch.autograd.grad(loss(angles), angles)[0]
    assert relative_error(got, central_differences(loss, angles)) < 1e-3


@pytest.mark.parametrize("path", ["streamed", "dense"])
@pytest.mark.parametrize("frozen", [False, True])
def test_channels_chunks_and_repeated_views(path, frozen, device):
    (A, pose), views = learned("helical"), [2, 0, 2]
    inr = model("siren", 3, channels=2).requires_grad_(not frozen).to(device)
    layer = inrgrad.INRProjection(inr, A, 1, path=path, chunk_size=300)
    got = torch.autograd.grad(misfit(layer(views), A), pose)
    expected = torch.autograd.grad(misfit(A(dense_volume(inr, A.grid), views), A), pose)
    assert worst_error(got, expected) < 2e-3


def test_each_view_is_differentiated_at_its_own_time():
    (A, pose), inr, times = learned("fan"), model("siren", 3), [0.1, 0.7, 0.1, 0.4]
    got = torch.autograd.grad(misfit(inrgrad.INRProjection(inr, A, 1)(times=times), A), pose)
    volumes = (dense_volume(inr, A.grid, lambda x, t=t: inr(beside(x, [t]))) for t in times)
    z = torch.cat([A(x, [view]) for view, x in enumerate(volumes)])
    assert worst_error(got, torch.autograd.grad(misfit(z, A), pose)) < 2e-3


@pytest.mark.parametrize(
    ("sampling", "prior"), [("uniform", None), ("importance", None), ("stratified", Hessian())]
)
def test_a_sample_is_unbiased(sampling, prior):
    (A, pose), (grid, x) = learned("fan"), subject(2)
    inr, y = Voxels(grid), inrgrad.Projector(beam("fan", axis_offset=-1), grid)(x)
    inr.values.data = x
    layer = inrgrad.INRProjection(inr, A, 0.2, sampling, seed=0)

    def estimate():
        z, *penalty = layer(prior=prior) if prior else [layer()]
        return flat(torch.autograd.grad((z - y).square().sum() + sum(penalty), pose))

    estimates = torch.stack([estimate() for _ in range(64)])
    exact = flat(torch.autograd.grad((A(x) - y).square().sum(), pose))
    errors = estimates.std(0) / 8
    assert ((estimates.mean(0) - exact).abs() < 4 * errors).all()
    assert (exact.abs() > 40 * errors).any()  # or a wrong scale would pass


def test_a_layer_follows_the_geometry_but_a_backward_pass_keeps_its_own():
    (A, pose), inr = learned("fan"), model("hash", 2)
    layer = inrgrad.INRProjection(inr, A, 1, path="dense")
    tensors = [*pose, inr.table]
    before, late = torch.autograd.grad(misfit(layer(), A), tensors), misfit(layer(), A)
    for tensor in pose:
        tensor.data *= 1.1
    torch.testing.assert_close(torch.autograd.grad(late, tensors), before)
    fixed = inrgrad.Projector(A.geometry.detach(), A.grid)
    torch.testing.assert_close(layer(), fixed(layer.volume()))


def test_a_computed_geometry_is_built_in_each_step():
    grid, shifts = subject(2)[0], torch.zeros(4, requires_grad=True)

    def projector():
        return inrgrad.Projector(beam("fan", angles_deg=torch.arange(4) * 50 + shifts), grid)

    layer = inrgrad.INRProjection(Wrapped(lambda _, x: x.prod(1)), projector())
    layer().square().sum().backward()
    shifts.data -= shifts.grad.sign()
    assert layer.volume().any()
    with pytest.raises(
        RuntimeError, match="angles_deg was computed from tensors that have changed"
    ):
        layer()
    layer.projector = projector()
    torch.testing.assert_close(layer(), projector()(layer.volume()))


def test_a_functional_gradient_reaches_the_geometry():
    inr, grid = model("user", 2), subject(2)[0]

    def loss(offset):
        A = inrgrad.Projector(beam("fan", axis_offset=offset), grid)
        return misfit(inrgrad.INRProjection(inr, A, 1)(), A)

    offset = nn.Parameter(torch.tensor(0.6))
    expected = torch.autograd.grad(loss(offset), offset)[0]
    torch.testing.assert_close(torch.func.grad(loss)(offset.detach()), expected)
