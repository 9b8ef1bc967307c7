"""Adam in the eigenbases of each weight matrix's gradients (SOAP; Vyas et al., arXiv 2409.11321).

A step through the iteration is dear, and this needs several times fewer than Adam.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.98
_RENEWAL = 40  # steps between eigendecompositions


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._parts, self._steps = [_Part(parameter) for parameter in parameters], 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self._steps += 1
        unbiased = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        for part in self._parts:
            part.step(
                rate * unbiased, renew=self._steps in (1, 4, 16) or self._steps % _RENEWAL == 0
            )


class _Part:
    def __init__(self, parameter: Tensor) -> None:
        self._parameter = parameter
        self._mean = parameter.new_zeros(len(parameter), parameter[0].numel())
        self._power = torch.zeros_like(self._mean)
        self._products = [parameter.new_zeros(size, size) for size in self._mean.shape]
        self._bases = [torch.eye(size, device=parameter.device) for size in self._mean.shape]

    def step(self, rate: float, renew: bool) -> None:
        assert self._parameter.grad is not None
        gradient, (left, right) = self._parameter.grad.reshape(self._mean.shape), self._bases
        self._parameter.grad = None
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._power.lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
        turned = left.T @ self._mean @ right / (self._power.sqrt() + 1e-9)
        self._parameter -= rate * (left @ turned @ right.T).view_as(self._parameter)
        if self._parameter.ndim == 1:
            return
        for product, rows in zip(self._products, (gradient, gradient.T), strict=True):
            product.addmm_(rows, rows.T, beta=_MEMORY)
        if renew:
            self._bases = [torch.linalg.eigh(p.double())[1].float() for p in self._products]
            by_left, by_right = (
                (self._bases[0].T @ left).square(),
                (right.T @ self._bases[1]).square(),
            )
            self._power = by_left @ self._power @ by_right
