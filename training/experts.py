"""Trains the learned prior, on generated objects alone.

One step against the prior's gradient must remove white noise of deviation 1, whatever the object's
contrast. The objects are periodic, so no voxel is lost to a margin.
"""

import argparse
import math
import random
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from inrgrad.priors.experts import SCALES, SIDE, Scale
from training.objects import Objects

# By the number of axes: an object's side, how many objects there are, and how many in a step.
_DATA = {2: (64, 6000, 12), 3: (40, 900, 2)}
_FILTERS = {2: 48, 3: 64}
_STEPS = {2: 6000, 3: 5000}
_RATE = 1e-2
_NOISE = 0.01, 0.2  # beside contrasts of up to 1


class LearnedScale(nn.Module):
    def __init__(self, ndim: int, index: int) -> None:
        super().__init__()
        self._index, self._axes, count = index, tuple(range(1, ndim + 1)), _FILTERS[ndim]
        filters = torch.randn(count, *[SIDE] * ndim)
        taper = torch.sin((torch.arange(SIDE) + 0.5) * math.pi / SIDE)
        for axis in self._axes:  # every second filter starts smooth
            filters[::2] += filters[::2].roll(1, axis) + filters[::2].roll(-1, axis)
            filters = (filters.movedim(axis, -1) * taper).movedim(-1, axis)
        size = filters.square().sum(self._axes, keepdim=True).sqrt()
        self.filters = nn.Parameter(0.3 * filters / size)
        self.mixing_roots = nn.Parameter(0.5 * torch.eye(count) + 0.08 * torch.rand(count, count))
        self.log_weights = nn.Parameter(torch.full((count,), math.log(0.15 * 2**ndim)))

    def forward(self) -> Scale:
        """The factors give every scale parameters of one size."""
        centred = self.filters - self.filters.mean(self._axes, keepdim=True)
        filters = centred * 2 ** (-self._index * len(self._axes) / 2)
        return Scale(filters, self.mixing_roots.square(), self.log_weights.exp() * 0.3**self._index)


def periodic_gradient(scales: list[Scale], x: Tensor) -> Tensor:
    """That of `Experts(1)` on `[count, *sides]`, written out, which trains several times as fast.

    With the voxels of each 2 x 2 x 2 box as channels, a strided convolution is a plain one.
    """
    (filters, mixing, weights), *coarser = scales
    boxes, kernel = _boxes(x), _boxes(filters)
    responses = _convolved(boxes, kernel)
    pulls = weights / (responses.square() @ mixing.T + 1)
    adjoint = kernel.flip(list(range(1, x.ndim))).transpose(0, -1)
    gradient = _convolved(responses * (pulls @ mixing), adjoint)
    if coarser:
        gradient = gradient + periodic_gradient(coarser, boxes.sum(-1))[..., None]
    ndim = x.ndim - 1
    order = [0, *(axis + half for axis in range(1, ndim + 1) for half in (0, ndim))]
    return gradient.unflatten(-1, [2] * ndim).permute(order).reshape(x.shape)


def _boxes(x: Tensor) -> Tensor:
    """`[count, *sides / 2, 2^ndim]`."""
    pairs = x.view(len(x), *(n for side in x.shape[1:] for n in (side // 2, 2)))
    return pairs.permute(0, *range(1, pairs.ndim, 2), *range(2, pairs.ndim, 2)).flatten(x.ndim)


def _convolved(x: Tensor, kernel: Tensor) -> Tensor:
    """Periodically, by a kernel of three a side. All have their channels last."""
    for axis in range(1, x.ndim - 1):
        x = torch.cat([x.narrow(axis, -1, 1), x, x.narrow(axis, 0, 1)], axis)
    convolve = functional.conv2d if x.ndim == 4 else functional.conv3d
    return convolve(x.movedim(-1, 1), kernel.contiguous().movedim(-1, 1)).movedim(1, -1)


def _varied(image: Tensor, chance: random.Random) -> Tensor:
    """Shifted, mirrored, turned and at a random contrast, in units of the noise."""
    axes = list(range(image.ndim))
    image = image.float().roll([chance.randrange(len(image)) for _ in axes], axes)
    image = image.flip([axis for axis in axes if chance.random() < 0.5])
    low, high = _NOISE
    return image.permute(chance.sample(axes, len(axes))) / (low * (high / low) ** chance.random())


def train(ndim: int, steps: int, objects: int) -> list[Scale]:
    torch.manual_seed(0)
    (side, _, batch), chance = _DATA[ndim], random.Random(0)
    source = Objects(side, ndim, seed=0)
    images = [source.draw().half() for _ in range(objects)]
    scales = nn.ModuleList(LearnedScale(ndim, index) for index in range(SCALES))
    optimizer, gain = torch.optim.Adam(scales.parameters(), betas=(0.9, 0.99)), 0.0
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = _RATE * min(1, (step + 1) / 20) * (1 - step / steps)
        clean = torch.stack([_varied(image, chance) for image in chance.choices(images, k=batch)])
        noise = torch.randn(clean.shape)
        left = periodic_gradient([scale() for scale in scales], clean.contiguous() + noise) - noise
        loss = left.flatten(1).square().mean(1).sqrt().mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(scales.parameters(), 0.3)
        optimizer.step()
        gain += (-20 * math.log10(loss.item()) - gain) / min(step + 1, 200)
        if (step + 1) % 250 == 0:
            print(f"step {step + 1} of {steps}: the noise falls by {gain:.2f} dB", flush=True)
    return [scale() for scale in scales]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ndim", type=int, choices=(2, 3))
    parser.add_argument("output", type=Path, help="a .safetensors file")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--objects", type=int)
    given = parser.parse_args(argv)
    scales = train(
        given.ndim, given.steps or _STEPS[given.ndim], given.objects or _DATA[given.ndim][1]
    )
    tensors = {
        f"{index}.{name}": tensor.detach().contiguous()
        for index, scale in enumerate(scales)
        for name, tensor in scale._asdict().items()
    }
    given.output.write_bytes(safetensors.torch.save(tensors))


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # the weights of unused filters fade, and denormals are slow
    main()
