import torch


def relative_error(got, expected):
    """The norm of the difference over the norm of `expected`."""
    got, expected = (torch.as_tensor(t).detach().double().cpu() for t in (got, expected))
    assert got.shape == expected.shape
    return float((got - expected).norm() / expected.norm())
