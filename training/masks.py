"""What a scan does to a small periodic part of its volume, as a mask of frequencies.

A view measures one plane of frequencies. The planes of all views meet below a frequency, the
parting, and hold the share parting / f of those at f. A part of a large volume cannot tell which
they are, so the mask draws them, from those near the views' planes.
"""

import math
import random

import torch
from torch import Tensor

from training.tasks import Task, filtered

_FAULTY = 0.25  # the share that also err as a real scanner does
_PARTINGS = {2: (0.008, 0.1, 0.7), 3: (0.02, 0.08, 0.7)}  # few views lie between the first two
_WIDEST = 512  # voxels across the whole volume


def masked_scan(truth: Tensor, chance: random.Random) -> Task:
    def between(low: float, high: float) -> float:
        return low * (high / low) ** chance.random()

    shape, side = truth.shape, truth.shape[-1]
    waves = torch.stack(torch.meshgrid(*map(torch.fft.fftfreq, shape), indexing="ij"))
    radius, angle = waves[-2:].norm(dim=0).clamp_(min=0.3 / side), waves[-2].atan2(waves[-1])
    limits = _PARTINGS[truth.ndim]
    parting = between(*limits[:2] if chance.random() < 0.72 else limits[1:])
    views = max(5, round(math.pi * parting * between(2 * side, _WIDEST)))
    angle = (angle / math.pi + chance.random()) % 1  # in half turns
    near = (angle * views % 1 - 0.5).abs() * math.pi / views * radius < 0.6 / side
    density = parting / radius / (1.2 * views / (math.pi * side * radius)).clamp_(max=1)
    # A parallel beam measures the same in every slice, and a cone does not.
    drawn = shape if chance.random() < 0.5 else shape[-2:]
    measured = near & (_symmetric_noise(drawn) < density) | (radius < parting)
    if chance.random() < 0.08:  # a limited angle
        measured &= (angle > chance.uniform(0.1, 0.6)) | (radius < 0.5 / side)

    # Rays differ in length and magnification, and pixels and voxels blur.
    gain = chance.uniform(0.45, 1) * (1 - chance.uniform(0, 0.5) * _symmetric_noise(drawn))
    gain = gain.lerp(torch.tensor(chance.uniform(0.6, 1)), (parting / radius).clamp_(max=1) ** 2)
    squares = waves.square().sum(0)
    width = between(0.25, 0.55) if chance.random() < 0.75 else between(0.55, 1)
    blur = (-2 * (math.pi * width) ** 2 * squares).exp()
    weight = measured * gain * blur
    spectrum = weight * (radius / parting).clamp_(max=1).sqrt()
    spectrum *= between(2e-4, 3e-3) if chance.random() < 0.08 else between(3e-3, 0.12)
    if chance.random() < 0.05:
        spectrum *= 3
    noise = spectrum.square().mean().sqrt() * chance.lognormvariate(0, 0.15)
    if chance.random() < 0.2:  # a scintillator spreads the light
        spectrum *= blur ** chance.random()
    if chance.random() < _FAULTY:  # hardening and drift grow with the signal
        errors = weight * torch.fft.fftn(truth - truth.mean(), norm="ortho").abs()
        errors *= between(0.004, 0.06) * (radius / 0.03).clamp_(max=1) ** chance.uniform(0.5, 1)
        spectrum = spectrum.hypot(errors)
        noise = noise.hypot(errors.square().mean().sqrt() * chance.random())

    half = (..., slice(side // 2 + 1))
    response = (weight * blur)[half]
    descent = filtered(truth[None], response) + filtered(torch.randn(1, *shape), spectrum[half])
    inside, zeros = torch.ones(shape, dtype=torch.bool), torch.zeros(shape)
    return Task(truth, inside, zeros, descent[0], response.clone(), noise, (weight * blur).mean())


def _symmetric_noise(shape: tuple[int, ...]) -> Tensor:
    """Uniform from 0 to 1, and the same at opposite frequencies."""
    noise, axes = torch.rand(shape), list(range(len(shape)))
    return (noise + noise.flip(axes).roll([1] * len(axes), axes)) % 1
