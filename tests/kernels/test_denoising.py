"""The CPU kernel that denoises by total variation, against its twin and a closed form."""

import pytest
import torch

from inrgrad.kernels.denoising import denoise
from inrgrad.kernels.dispatch import cpu_kernels, use_kernels
from inrgrad.kernels.twins import TWIN

SHAPES = [(41, 37), (30, 32), (1, 9), (7, 1), (33, 5, 35), (24, 3, 16), (1, 5, 6), (12, 1, 1)]


def denoised(kernels, noisy, inside, steps):
    """The dual and x after two calls, of which the second goes on from the first."""
    dual, x = torch.zeros(noisy.ndim, *noisy.shape), torch.full_like(noisy, torch.nan)
    with use_kernels(kernels):
        for given in noisy.flip(0), noisy:
            denoise(given, inside, [0.7, 1, 0.4][: noisy.ndim], 0.2, steps, dual, x)
    return dual, x


@pytest.mark.parametrize("steps", [0, 1, 4])
@pytest.mark.parametrize("extruded", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_it_matches_the_twin(shape, extruded, steps):
    inside = (torch.rand(shape) < 0.8).float()
    problem = torch.randn(shape) + 0.5, inside[:1] if extruded else inside, steps
    expected = denoised(TWIN, *problem)
    for kernels in cpu_kernels().values():
        torch.testing.assert_close(denoised(kernels, *problem), expected)


@pytest.mark.parametrize("threads", [2, 3, 50])
@pytest.mark.parametrize("shape", [(41, 37), (30, 5, 19), (9, 4, 16)])
def test_threads_change_nothing(shape, threads, monkeypatch):
    problem = torch.randn(shape) + 0.5, torch.ones(shape), 4
    for kernels in cpu_kernels().values():
        monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
        expected = denoised(kernels, *problem)
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        torch.testing.assert_close(denoised(kernels, *problem), expected, rtol=0, atol=0)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_each_side_of_an_edge_moves_by_the_smoothing_over_its_width(axis):
    def edge(low, high):
        return torch.tensor([low] * 2 + [high] * 4).expand(6, 6, 6).movedim(2, axis).contiguous()

    rates = [0.7, 1, 0.4]
    for kernels in (TWIN, *cpu_kernels().values()):
        dual, x = torch.zeros(3, 6, 6, 6), torch.empty(6, 6, 6)
        with use_kernels(kernels):
            denoise(edge(1.0, 3.0), torch.ones(1, 6, 6), rates, 0.5, 600, dual, x)
        pull = 0.5 * rates[axis]
        torch.testing.assert_close(x, edge(1 + pull / 2, 3 - pull / 4), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": [1]}, "a rate for each axis"),
        ({"steps": -1}, "steps must be"),
        ({"dual": torch.zeros(4, 5)}, "dual must have 40 elements"),
        ({"inside": torch.ones(2, 5)}, "inside must have 20 elements"),
    ],
)
def test_the_kernel_refuses_what_does_not_fit(change, message):
    volumes = {name: torch.ones(4, 5) for name in ("noisy", "inside", "x")}
    given = volumes | {"rates": [1, 1], "smoothing": 1, "steps": 2, "dual": torch.zeros(2, 4, 5)}
    with pytest.raises(ValueError, match=message):
        denoise(**given | change)
