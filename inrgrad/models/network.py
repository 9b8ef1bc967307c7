"""What the three models share: an encoding of the coordinates, then a perceptron."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .. import checks


class Network(nn.Module):
    """Maps points `[N, dim]` to values `[N, channels]` through `depth` hidden layers of `width`."""

    _ARGUMENTS: ClassVar[tuple[str, ...]] = ()  # a subclass's own, each kept as an attribute

    def __init__(self, dim: int, width: int, depth: int, channels: int) -> None:
        super().__init__()
        self.dim = checks.integer("dim", dim)
        self.width = checks.integer("width", width)
        self.depth = checks.integer("depth", depth, minimum=0)
        self.channels = checks.integer("channels", channels)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build another model of this architecture."""
        names = ("dim", *self._ARGUMENTS, "width", "depth", "channels")
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.arguments().items())

    def _perceptron(self, inputs: int, activation: Callable[[], nn.Module]) -> nn.Sequential:
        layers: list[nn.Module] = []
        for _ in range(self.depth):
            layers += [nn.Linear(inputs, self.width), activation()]
            inputs = self.width
        return nn.Sequential(*layers, nn.Linear(inputs, self.channels))

    def _require_points(self, points: Tensor) -> None:
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise ValueError(
                f"{type(self).__name__}(dim={self.dim}) takes points of shape (N, {self.dim}), got "
                f"{tuple(points.shape)}; dim must be the number of the grid's axes, "
                "plus one for a time"
            )


class Sine(nn.Module):
    _CLOSED = True

    def __init__(self, omega: float) -> None:
        super().__init__()
        self.omega = omega

    def forward(self, x: Tensor) -> Tensor:
        return (self.omega * x).sin()


def relu() -> nn.Module:
    return nn.ReLU(inplace=True)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """For sums of coordinates: bfloat16 tells only 256 positions along an axis apart."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
