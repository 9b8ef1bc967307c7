"""A step of the trained refiner on a random state."""

import torch

from inrgrad.kernels.compact import Compact
from inrgrad.priors.refinement import refine
from inrgrad.priors.refiner import State, trained


def random_state(shape):
    source = torch.Generator().manual_seed(0)
    volume = torch.rand(shape, generator=source).round()
    return State(volume, *(0.05 * torch.randn(shape, generator=source) for _ in range(3)))


def tuned(refiner, state):
    powers = State(*(x.square().mean()[None] for x in state))
    noise, share = torch.tensor([[0.01], [0.1]]).to(state.volume)
    return refiner.tuning(powers, noise, share)


def compacted(x, dtype):
    compact = Compact.zeros(x.shape, dtype, x.device)
    compact[:] = x
    return compact


def refined_compactly(shape, shifts, outside):
    state, refiner = random_state(shape), trained(len(shape), torch.device("cpu"))
    compact = list(map(compacted, state, [torch.int16, *3 * [torch.int8]]))
    refine(refiner, tuned(refiner, state), compact, shifts, outside.contiguous())
    return State(*(x[:] for x in compact))


def refined(shape, shifts, outside, device="cpu"):
    state = State(*(x.to(device) for x in random_state(shape)))
    refiner = trained(len(shape), state.volume.device)
    refine(refiner, tuned(refiner, state), state, shifts, outside.to(device).contiguous())
    return state
