"""The optimiser of a regression: Adam on tables, and SOAP on the matrices of linear layers.

SOAP (Vyas et al., 2024) is Adam in the eigenvectors U and V of Shampoo's preconditioner:

    L ← β L + G Gᵀ,    R ← β R + Gᵀ G,    W ← W − rate · U Adam(Uᵀ G V) Vᵀ

This is no `torch.optim.Optimizer`, whose first step imports the compiler, and takes 100 MB for it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

_LARGEST = 1024  # side of a matrix, beyond which SOAP's products outweigh a sample's
_REFRESH, _MEMORY = 20, 0.97  # steps between two eigendecompositions; β
_MOMENTS = "mean", "squares"
_FEWEST_ENTRIES = 256  # of a table


def tables_of(network: nn.Module) -> list[Tensor]:
    """Its large parameters outside linear layers: hash tables, planes, grids and embeddings."""
    dense = {id(p) for m in network.modules() if isinstance(m, nn.Linear) for p in m.parameters()}
    return [p for p in network.parameters() if id(p) not in dense and p.numel() >= _FEWEST_ENTRIES]


class Optimizer:
    """`rotates` says whether the matrices get SOAP."""

    def __init__(self, network: nn.Module, betas: Sequence[float], rotates: bool) -> None:
        self._parameters, self._betas = dict(network.named_parameters()), betas
        self._tables = {id(table) for table in tables_of(network)}
        weights = [m.weight for m in network.modules() if isinstance(m, nn.Linear) and rotates]
        self._rotated = {id(w) for w in weights if max(w.shape) <= _LARGEST and not w.is_complex()}
        self.states: dict[str, dict[str, Tensor]] = {}  # by the parameters' names

    @torch.no_grad()
    def step(self, dense_rate: float, table_rate: float) -> None:
        """It takes the gradients away."""
        alike: dict[tuple[float, bool], list[tuple[Tensor, ...]]] = {}  # to share their launches
        for name, weight in self._parameters.items():
            if weight.grad is None:
                continue
            gradient, weight.grad, state = (
                weight.grad.to_dense(),
                None,
                self.states.setdefault(name, {}),
            )
            if not state:
                state |= {moment: torch.zeros_like(weight) for moment in _MOMENTS}
                state["count"] = torch.zeros((), dtype=torch.float32, device=weight.device)
            if state["mean"].dtype != weight.dtype:
                state |= {moment: state[moment].to(weight.dtype) for moment in _MOMENTS}
            rate = table_rate if id(weight) in self._tables else dense_rate
            if id(weight) in self._rotated:
                weight.sub_(self._soap(gradient, state), alpha=rate)
                continue
            fused = (weight.is_cpu or weight.is_cuda) and not weight.is_complex()
            fused &= weight.is_contiguous() and gradient.is_contiguous()
            tensors = weight, gradient, state["mean"], state["squares"], state["count"]
            alike.setdefault((rate, fused), []).append(tensors)
        for (rate, fused), group in alike.items():
            self._adam(group, rate, fused)

    def rest(self) -> None:
        """Until the next step, a table's moments take half the memory."""
        for name, state in self.states.items():
            if id(weight := self._parameters[name]) in self._tables and not weight.is_complex():
                state |= {moment: state[moment].bfloat16() for moment in _MOMENTS}

    def _adam(self, group: list[tuple[Tensor, ...]], rate: float, fused: bool) -> None:
        weights, gradients, means, squares, counts = map(list, zip(*group, strict=True))
        adam(
            weights,
            gradients,
            means,
            squares,
            [],
            counts,
            foreach=False,
            fused=fused,
            has_complex=any(weight.is_complex() for weight in weights),
            amsgrad=False,
            beta1=self._betas[0],
            beta2=self._betas[1],
            lr=rate,
            weight_decay=0.0,
            eps=1e-12,
            maximize=False,
        )

    def _soap(self, G: Tensor, state: dict[str, Tensor]) -> Tensor:
        count, (beta1, beta2) = int(state["count"].add_(1)), self._betas
        for side, square in ("L", G @ G.T), ("R", G.T @ G):
            state[side] = square.add_(state[side], alpha=_MEMORY) if side in state else square
        if count % _REFRESH == 1 or count in (2, 4, 8):
            # In the order of the eigenvalues, so that the second moments keep their places.
            state["U"], state["V"] = (_eigenvectors(state[side]) for side in "LR")
        U, V = state["U"], state["V"]
        mean = (U.T @ state["mean"].lerp_(G, 1 - beta1) @ V).div_(1 - beta1**count)
        size = (
            state["squares"].lerp_((U.T @ G @ V).square_(), 1 - beta2) / (1 - beta2**count)
        ).sqrt_()
        # A direction that only rounding has entered must not get a full step.
        return U @ mean.div_(size.maximum(mean.abs()).add_(1e-6 * size.max() + 1e-30)) @ V.T


def _eigenvectors(matrix: Tensor) -> Tensor:
    scaled = (matrix.cpu().double() / matrix.trace().cpu().clamp(min=1e-35)).nan_to_num_(0, 0, 0)
    return torch.linalg.eigh(scaled)[1].to(matrix).contiguous()
