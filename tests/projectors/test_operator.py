import pytest
import torch
from torch import nn

from inrgrad import FanBeam, FilteredLeastSquares, Grid, INRProjection
from inrgrad.projectors.operator import as_projector
from tests.measures import relative_error
from tests.projectors.gradients import gradient_error, on_grid, small_inr

pytestmark = pytest.mark.filterwarnings("error:the backprojection")


class Matrix(nn.Module):
    grid = Grid((6, 5), 1.0)

    def __init__(self):
        super().__init__()
        self.register_buffer("matrix", torch.rand(4, 7, 6, 5))

    def forward(self, x):
        return torch.tensordot(self.matrix, x)

    def adjoint(self, y):
        return torch.tensordot(y, self.matrix)


class Careless(Matrix):
    """Spoils its input, and returns the same NumPy array every time."""

    def __init__(self):
        super().__init__()
        self.y, self.x = torch.empty(4, 7).numpy(), torch.empty(6, 5).numpy()

    def forward(self, x):
        self.y[:] = super().forward(x).cpu().numpy()
        x.fill_(torch.nan)
        return self.y

    def T(self, y):
        self.x[:] = self.adjoint(y).cpu().numpy()
        y.fill_(torch.nan)
        return self.x


@pytest.mark.parametrize("kind", [Matrix, Careless])
@pytest.mark.parametrize("views", [None, [3, 0, 3]])
def test_values_and_gradients_equal_the_masked_matrix(kind, views, device):
    operator = kind().to(device)
    A = as_projector(operator)
    x = torch.rand(2, 6, 5, dtype=torch.float64, device=device, requires_grad=True)
    matrix = (operator.matrix * operator.grid.mask().to(device)).double()[views or slice(None)]
    got, expected = A(x, views), torch.einsum("vcyx,byx->bvc", matrix, x)
    assert got.dtype == torch.float64 and relative_error(got, expected) < 1e-6
    cotangent = torch.randn_like(got)
    gradients = (torch.autograd.grad(z, x, cotangent)[0] for z in (got, expected))
    assert relative_error(*gradients) < 1e-6


@pytest.mark.parametrize("views", [None, [3, 0]])
def test_the_layer_gives_autodiffs_gradient_through_the_matrix(views):
    operator, inr = Careless(), small_inr(2)
    z = torch.tensordot(operator.matrix, on_grid(inr, operator.grid))[views or slice(None)]
    y, loss = torch.rand(z.shape), FilteredLeastSquares(operator)
    layer = INRProjection(inr, operator, fraction=1)
    assert gradient_error(inr, loss(layer(views), y, views), loss(z, y, views)) < 1e-4


def test_a_projector_is_not_wrapped_again():
    A = as_projector(Matrix())
    assert as_projector(A) is A


def test_wrapping_leaves_the_random_state_alone():
    operator, state = Matrix(), torch.get_rng_state()
    as_projector(operator)
    assert torch.equal(state, torch.get_rng_state())


def test_an_adjoint_of_another_scale_warns():
    operator = Matrix()
    operator.T = lambda y: 1.01 * operator.adjoint(y)
    with pytest.warns(UserWarning, match=r"not the adjoint.*1\.0e-02"):
        as_projector(operator)


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("adjoint", lambda y: torch.zeros(30), r"adjoint returned shape \(30,\), expected \(6, 5"),
        ("forward", lambda x: torch.zeros(4, 7), "all zeros"),
        ("forward", lambda x: torch.full((4, 7), torch.nan), "NaN"),
        ("forward", lambda x: x.sum(), "must return projections"),
    ],
)
def test_a_broken_operator_is_refused(name, method, message):
    operator = Matrix()
    setattr(operator, name, method)
    with pytest.raises(ValueError, match=message):
        as_projector(operator)


def test_other_objects_are_told_what_they_lack():
    with pytest.raises(TypeError, match=r"Linear lacks A.T\(y\) or A.adjoint\(y\); A.grid"):
        as_projector(nn.Linear(2, 2))
    with pytest.raises(TypeError, match=r"Projector\(geometry, grid\)"):
        as_projector(FanBeam([0], 8, 1.0, 50, 100))
