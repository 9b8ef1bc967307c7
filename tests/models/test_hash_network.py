import pytest
import torch

from inrgrad.kernels.twins import hash_grid as twin
from inrgrad.models.fusion import private_leaf
from tests.measures import relative_error
from tests.models.cases import hash_grid, instruction_set  # noqa: F401


def in_torch(model, points):
    return model.mlp(twin.hash_encode(model.layout, model.table, points))


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    ("dim", "size", "arguments"),
    [
        (2, 1, {}),
        (2, 1000, {"width": 32, "levels": 8}),
        (3, 577, {"depth": 3, "features": 1}),
        (3, 192, {"depth": 0, "features": 3}),
        (2, 13_001, {"depth": 1, "width": 3, "levels": 1}),
        (4, 700, {"levels": 6, "table_size": 30_000}),
        (3, 300, {"levels": 7, "table_size": 300_000}),
        (3, 200, {"depth": 2, "width": 70, "features": 4}),
    ],
)
def test_values_and_gradients_match_autodiff(dim, size, arguments):
    model, points = hash_grid(dim, **arguments), torch.rand(dim, size).T
    got, expected = model(points), in_torch(model, points)
    assert "HashNetwork" in got.grad_fn.name()
    assert relative_error(got, expected) < 2e-6
    cotangent = torch.randn(size, 2)[:, :1]
    grads = (torch.autograd.grad(y, list(model.parameters()), cotangent) for y in (got, expected))
    for pair in zip(*grads, strict=True):
        assert relative_error(*pair) < 1e-5


def test_any_number_of_threads_gives_the_same_bits():
    model, points, before = hash_grid(3), torch.rand(5000, 3), torch.get_num_threads()
    grads = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            grads.append(torch.autograd.grad(model(points).sum(), list(model.parameters())))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *grads))


def test_second_derivatives_with_a_frozen_layer():
    model, points = hash_grid(2), torch.rand(50, 2)
    model.mlp[0].requires_grad_(False)
    free = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def curvature(values):
        grads = torch.autograd.grad(values.square().sum(), free, create_graph=True)
        return torch.autograd.grad(sum(grad.square().sum() for grad in grads), free)

    for pair in zip(curvature(model(points)), curvature(in_torch(model, points)), strict=True):
        assert relative_error(*pair) < 1e-5


def test_hooks_on_the_perceptron_are_called():
    model, calls = hash_grid(2), []
    model.mlp[-1].register_full_backward_hook(lambda *_: calls.append("backward"))
    model(torch.rand(9, 2)).sum().backward()
    assert calls == ["backward"]


def test_no_points_give_a_zero_gradient():
    model = hash_grid(2)
    model(torch.empty(0, 2)).sum().backward()
    assert not any(parameter.grad.any() for parameter in model.parameters())


@pytest.mark.parametrize(("private", "factor"), [(True, 1), (True, 3), (False, 1)])
def test_batches_sum_in_place_only_where_nobody_can_tell(private, factor):
    model, points, seen = hash_grid(2), torch.rand(300, 2), []
    expected = torch.autograd.grad(in_torch(model, points).sum(), model.table)[0]
    if private:
        model.table = private_leaf(model.table, True)
    if factor != 1:
        model.table.register_hook(lambda grad: factor * grad)
    for part in points.split(100):
        values = model(part)
        values.grad_fn.register_hook(lambda grads, _: seen.append(grads[2] is not None))
        values.sum().backward()
    assert relative_error(model.table.grad, factor * expected) < 1e-5
    assert seen == [True, *[not private or factor != 1] * 2]
