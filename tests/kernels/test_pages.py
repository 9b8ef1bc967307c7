import pytest
import torch

from inrgrad.kernels.pages import fresh_zeros


@pytest.mark.parametrize("shape", [(0, 2), (5,), (700_001, 3)])
def test_fresh_zeros_are_zeros_in_memory_that_was_used(shape, device):
    for _ in range(3):
        tensor = fresh_zeros(torch.empty(1, device=device), shape)
        assert torch.equal(tensor, torch.zeros(shape, device=device))
        tensor.fill_(1)
        del tensor
