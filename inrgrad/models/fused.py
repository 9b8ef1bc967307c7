"""The parts of a built-in model, as the fused kernels take them."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..kernels.dispatch import kernels_for
from ..kernels.native import NativeKernels
from .fusion import runs_as_written
from .network import Sine


@dataclass(frozen=True)
class FusedMlp:
    kernels: NativeKernels
    parameters: list[Tensor]  # weight, bias, weight, ...
    omega: float  # of the sine activations, or 0 for ReLUs

    @classmethod
    def of(
        cls, mlp: nn.Module, points: Tensor, *others: Tensor, hashed: bool = False
    ) -> "FusedMlp | None":
        """None unless the kernels compute exactly `mlp`, and can read it and these tensors.

        It follows a hash encoding if `hashed`, and otherwise plane waves.
        """
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return None
        if torch._C._are_functorch_transforms_active() or type(mlp) is not nn.Sequential:
            return None
        layers = list(mlp)
        linear = [layer for layer in layers[::2] if type(layer) is nn.Linear]
        omegas = {_omega(layer) for layer in layers[1::2]} or {0.0}
        omega = omegas.pop()
        if 2 * len(linear) - 1 != len(layers) or omega is None or omegas:
            return None
        parameters = [tensor for layer in linear for tensor in (layer.weight, layer.bias)]
        readable = all(_is_readable(t, points.device) for t in (points, *others, *parameters))
        if not readable or len(parameters[-1]) != 1:
            return None
        kernels = kernels_for(points)
        if not isinstance(kernels, NativeKernels) or not kernels.fuses(parameters, hashed):
            return None
        if not runs_as_written(mlp, points.device):
            return None
        return cls(kernels, [tensor.contiguous() for tensor in parameters], omega)


def _omega(activation: nn.Module) -> float | None:
    if type(activation) is Sine and isinstance(activation.omega, float | int):
        return activation.omega or None
    return 0.0 if type(activation) is nn.ReLU else None


def _is_readable(tensor: Tensor | None, device: torch.device) -> bool:
    """Whether its numbers lie in float32 on `device`; those of a tensor subclass may not."""
    if tensor is None or type(tensor) not in (Tensor, nn.Parameter):
        return False
    return tensor.device == device and tensor.dtype == torch.float32
