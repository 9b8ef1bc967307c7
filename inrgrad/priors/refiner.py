"""The learned prior: a small network that takes a reconstruction one step further.

It is trained inside the iteration that uses it, so it knows streaks from structure, and how far to
go. It sees four volumes, which `State` names, in units of a level that their own sizes give. So it
has no scale of attenuation, and it fades as the residual falls to the noise.

`training/` makes the weights. Checkpoints rely on them, so released weights never change.
"""

import copy
from collections.abc import Sequence
from functools import cache, partial
from importlib.resources import files
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from .streams import Bypass, Stream, boxed, paired, unboxed, windows

NEWEST = 2  # version of the weights
PERIOD = 8  # the sides of a volume are multiples of this
MOMENTUM = 0.7  # what a step keeps of `State.momentum`
WIDTHS = {2: (32, 48, 48), 3: (32, 48, 64)}  # on cells of 2, 4 and 8 voxels a side


class State(NamedTuple):
    volume: Tensor
    descent: Tensor  # the gradient step on the data term, of size 1 / Lipschitz constant
    momentum: Tensor  # the fading sum of those, with this one
    update: Tensor  # the volume's last change


class Tuning(NamedTuple):
    """What the sizes of the state decide. The first axis is the batch."""

    level: Tensor
    factors: Tensor  # of the last three of `State` in `start`, and of the descent in `estimate`
    layers: tuple[Tensor, ...]  # a gain and a bias for each channel

    def start(self, state: State) -> Tensor:
        """What the network corrects."""
        start = torch.addcmul(state.volume, self.factors[:, 0], state.descent)
        return start.addcmul_(self.factors[:, 1], state.momentum).addcmul_(
            self.factors[:, 2], state.update
        )

    def estimate(self, state: State) -> Tensor:
        """The result, were the run to end here."""
        return torch.addcmul(state.volume, self.factors[:, 3], state.descent).relu_()


class Refiner(nn.Module):
    """A U-Net on boxes of voxels, with kernels of two cells a side."""

    def __init__(self, ndim: int) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS[ndim]
        self._ndim, box = ndim, 2**ndim
        self.filters = _kernel(fine, box, ndim, 0.3)
        self.mixing = nn.Parameter(0.15 * torch.rand(fine, fine))
        self.first, self.last = _kernel(fine, 3 * box, ndim, 0.5), _kernel(box, fine, ndim, 0.02)
        steps = (fine, middle), (middle, coarse)
        self.down = nn.ParameterList(_kernel(wide, box * thin, 0, 1) for thin, wide in steps)
        self.up = nn.ParameterList(_kernel(box * thin, wide, 0, 0.3) for thin, wide in steps)
        widths = fine, middle, coarse, coarse, middle, fine
        self.inner = nn.ParameterList(_kernel(width, width, ndim, 1) for width in widths)
        self.outer = nn.ParameterList(_kernel(width, width, ndim, 0.3) for width in widths)
        self._sizes = [2 * width for width in (*widths, fine)]
        self.hidden, self.tuner = nn.Linear(5, 16), nn.Linear(16, 4 + sum(self._sizes))
        with torch.no_grad():
            self.tuner.weight.zero_()
            self.tuner.bias.zero_()[:4] = torch.tensor([4, 0, 2, 3])

    def tuning(self, powers: State, noise: Tensor, coverage: Tensor, strength: float = 1) -> Tuning:
        """From each volume's mean square, and the deviation of the descent's noise, all `[batch]`.

        `coverage` is the part of a white error that a descent removes. `strength` is a factor on
        the noise in the level alone. The network has met only true noises, and a factor on the
        whole level would feed on the residual that it leaves.
        """
        level = (
            powers.momentum + noise.square() + 0.1 * powers.update + 1e-12 * powers.volume
        ).sqrt()
        level = level.clamp(min=1e-15)
        volume, descent, _, update = (power.sqrt() / level for power in powers)
        signs = (
            coverage.log() / 2 + 1,
            2 * noise / level,
            2 * descent,
            update / 2,
            volume.log1p() / 2 - 1,
        )
        tuned = self.tuner(functional.silu(self.hidden(torch.stack(signs, 1))))
        ones = [1] * self._ndim
        layers = tuned[:, 4:].view(len(level), *ones, -1).split(self._sizes, -1)
        level = (level.square() + (strength**2 - 1) * noise.square()).clamp(min=1e-30).sqrt()
        return Tuning(level.view(-1, *ones), tuned[:, :4].view(-1, 4, *ones) / 4, layers)

    def forward(self, stream: Stream, tuning: Tuning, planes: int | None = None) -> Stream:
        """From slabs of `inputs`, those of what to add to the start, `[batch, planes, *sides]`.

        The volume has so many `planes`, or else it is periodic and comes in one slab.
        """
        inside = (slice(None), *[slice(1, -1)] * self._ndim)

        def around(x: Stream, before: int, after: int, depth: int = 0) -> Stream:
            return windows(x, before, after, planes and planes >> depth + 1)

        def block(x: Stream, index: int, depth: int) -> Stream:
            gain, bias = tuning.layers[index].chunk(2, -1)
            inner, outer, gain = self.inner[index], self.outer[index], 1 + gain

            def residual(window: Tensor) -> Tensor:
                hidden = torch.addcmul(bias, _convolve(window, inner), gain).relu_()
                return _convolve(hidden, outer) + window[inside]

            return map(residual, around(x, 1, 1, depth))

        def scale(x: Stream, depth: int) -> Stream:
            x = block(x, depth, depth)
            if depth < len(self.down):
                bypass, down, up = Bypass(), self.down[depth].T, self.up[depth].T
                x = map(lambda slab: boxed(slab) @ down, paired(map(bypass.enter, x)))
                x = map(lambda slab: bypass.leave(unboxed(slab @ up)), scale(x, depth + 1))
            return block(x, len(self.inner) - 1 - depth, depth)

        def change(window: Tensor) -> Tensor:
            return unboxed(_convolve(window, self.last) * tuning.level[..., None])[..., 0]

        x = map(partial(self._features, tuning, *self._edge_weights()), around(stream, 0, 1))
        return map(change, around(scale(x, 0), 1, 0))

    def inputs(self, start: Tensor, momentum: Tensor, update: Tensor, tuning: Tuning) -> Tensor:
        """Of volumes `[batch, planes, *sides]`, with an even number of planes."""
        boxes = torch.cat([boxed(x[..., None]) for x in (start, momentum, update)], -1)
        return boxes / tuning.level[..., None]

    def turned(self, mirrored: Sequence[int], swap: bool) -> "Refiner":
        """The same network, mirrored along some axes, then perhaps with the last two swapped.

        It errs differently, so steps by several average their errors away.
        """
        ndim, box, twin = self._ndim, [2] * self._ndim, copy.deepcopy(self)

        def turn(kernel: Tensor, before: int) -> None:
            """The box of two a side that follows the first `before` entries of the flat kernel."""
            cells = kernel.view(before, *box, -1)
            flipped = cells.flip([1 + axis for axis in mirrored])
            cells.copy_(flipped.transpose(ndim - 1, ndim) if swap else flipped)

        for kernel in twin.filters, twin.first, twin.last, *twin.inner, *twin.outer, *twin.down:
            turn(kernel, len(kernel))
        for kernel in twin.filters, twin.first:
            turn(kernel, kernel.numel() >> ndim)
        for kernel in twin.last, *twin.up:
            turn(kernel, 1)
        return twin

    def packed(self, tuning: Tuning) -> Tensor:
        """The weights for one volume, as `Refiner` in csrc/common/kernels.h lays them out."""
        parts = []
        tuned = [layer.flatten().chunk(2) for layer in tuning.layers]

        def add(kernel: Tensor, bias: Tensor | float = 0.0) -> None:
            parts.extend([kernel.flatten(1).T.flatten(), kernel.new_zeros(len(kernel)) + bias])

        filters, mixing = self._edge_weights()
        add(filters)
        add(mixing, 1.0)
        halves = torch.tensor([0.5, 1, 0.5]).repeat_interleave(2**self._ndim).to(filters)
        add(self.first * halves, tuned[-1][1])
        parts.append(2 + 2 * tuned[-1][0])
        between = [*self.down, None, *reversed(self.up), None]
        for inner, outer, (gain, bias), after in zip(
            self.inner, self.outer, tuned[:-1], between, strict=True
        ):
            add(inner.flatten(1) * (1 + gain[:, None]), bias)
            add(outer)
            if after is not None:
                add(after)
        add(
            functional.pad(self.last.flatten(1), (0, 0, 0, 16 - len(self.last)))
            * tuning.level.sum()
        )
        return torch.cat(parts)

    def _edge_weights(self) -> tuple[Tensor, Tensor]:
        """Filters that sum to 0, and a mixing that is not negative."""
        mean = self.filters.mean(list(range(1, self.filters.ndim)), keepdim=True)
        own = torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
        return self.filters - mean, 0.5 * self.mixing.square() + 0.1 * own

    def _features(self, tuning: Tuning, filters: Tensor, mixing: Tensor, slab: Tensor) -> Tensor:
        """Each filter's response is divided by those of its kin, so any edge gives about 1."""
        start, momentum, update = slab.chunk(3, -1)
        edges = _convolve(start.contiguous(), filters)
        edges = edges * (edges.square() @ mixing.T).add_(1).rsqrt_()
        others = torch.cat([(start / 4).tanh() / 2, momentum, update / 2], -1)
        gain, bias = tuning.layers[-1].chunk(2, -1)
        return _convolve(others, self.first).add_(bias).addcmul_(edges, 2 + 2 * gain)


@cache
def trained(ndim: int, device: torch.device, version: int = NEWEST) -> Refiner:
    if version > NEWEST:
        raise ValueError(f"the run needs version {version} of the learned prior; upgrade inrgrad")
    with torch.inference_mode(False), torch.random.fork_rng([]), torch.device("cpu"):
        name = f"refiner-{ndim}d{f'-v{version}' * (version > 1)}.safetensors"
        data = files(__package__).joinpath(name).read_bytes()
        refiner = Refiner(ndim).to(torch.float32).requires_grad_(False)
        refiner.load_state_dict(safetensors.torch.load(data))
        return refiner.to(device)


def _kernel(outputs: int, inputs: int, ndim: int, size: float) -> nn.Parameter:
    values = torch.randn(outputs, *[2] * ndim, inputs)
    return nn.Parameter(values * size / values[0].numel() ** 0.5)


def _convolve(slab: Tensor, kernel: Tensor) -> Tensor:
    """Both have their channels last."""
    x, kernel, ones = slab.movedim(-1, 1), kernel.movedim(-1, 1), [1] * (slab.ndim - 2)
    if x.is_cpu and torch.backends.mkldnn.is_available():  # torch passes over it for thin slabs
        return torch.mkldnn_convolution(x, kernel, None, [0] * len(ones), ones, ones, 1).movedim(
            1, -1
        )
    return (functional.conv2d if x.ndim == 4 else functional.conv3d)(x, kernel).movedim(1, -1)
