import pytest
import torch

from inrgrad.kernels import compact
from inrgrad.kernels.compact import Nibbles, add_to, squares
from tests.priors.states import compacted


@pytest.mark.parametrize(("dtype", "error"), [(torch.int8, 1 / 254), (torch.int16, 1 / 65_000)])
def test_each_line_keeps_its_own_precision(dtype, error, device, monkeypatch):
    monkeypatch.setattr(compact, "_VALUES", {"cpu": 100})
    x = torch.randn(7, 5, 9) * 10.0 ** torch.randint(-15, 15, (7, 5, 1))
    x[2], x[3, 1, 4] = 0, 0
    kept = compacted(x.to(device), dtype)[:].cpu()
    assert ((kept - x).abs() <= 1.001 * error * x.abs().amax(-1, keepdim=True)).all()
    assert not kept[x == 0].any()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_a_value_that_is_not_finite_is_not_hidden(bad):
    x = torch.randn(3, 4, 5)
    x[1, 2, 3] = bad
    assert (~compacted(x, torch.int8)[:].isfinite()).any(-1).nonzero().tolist() == [[1, 2]]


def test_sums_are_those_of_floats(monkeypatch):
    monkeypatch.setattr(compact, "_VALUES", {"cpu": 100})
    a, b = torch.randn(2, 7, 5, 9)
    total, other = (compacted(x, torch.int16) for x in (a, b))
    add_to(total, other.mul_(-2), torch.tensor(0.25))
    torch.testing.assert_close(total[:], a - b / 2, atol=3e-4, rtol=0)
    assert float(squares(total)) == pytest.approx(float((a - b / 2).square().sum()), rel=1e-4)


@pytest.mark.parametrize("size", [1, 64, 1000])
def test_nibbles_are_within_half_a_step(size):
    x = torch.randn(size, generator=torch.manual_seed(0)) * torch.logspace(-6, 3, size)
    x[size // 2 :: 7] = 0
    kept = Nibbles.of(x)
    largest = torch.cat([block.abs().max().expand(len(block)) for block in x.split(64)])
    assert ((kept[:] - x).abs() <= 1.001 * largest / 14).all() and not kept[:][x == 0].any()
    assert kept.codes.nbytes == 32 * -(-size // 64)
