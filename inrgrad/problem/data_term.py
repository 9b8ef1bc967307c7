"""The data term of every solver: ½ rᵀ F r, for the weighted residual r = √W (A x − y).

W is 0 for the readings that a mask leaves out.

F is the identity, or a ramp filter. One that is level above the angular Nyquist frequency makes
AᵀFA nearly a multiple of a projection, so that one gradient step all but restores the measurements.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from ..geometry import Geometry
from ..kernels.compact import Compact, Values, add_to, parts, squares
from ..kernels.pages import fresh_zeros, release_freed
from ..losses.least_squares import SLOPE_RESOLUTION
from ..losses.ramp import Ramp, views_per_chunk
from ..projectors.banded import Banded
from ..projectors.projector import Projector
from ..stages import advance
from .problem import Problem
from .total_variation import diffuse

Filter: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # of some views, and their indices

ALL = slice(None)
GROUPS = 6  # of the views at most, if compact; each costs two passes over the volume and a rounding
GROUP_SLICES = 60  # a group may always take the room of so many, which the prior needs in its turn
_NOISY_VIEWS = 32
MARGIN = 1.1  # on a Lipschitz constant: six Lanczos steps come within a tenth, from below


def ramp_filter(geometry: Geometry, knee: float = 0.5) -> Filter:
    """With the response min(|f|, knee), for f in cycles per pixel."""
    return Ramp(geometry, SLOPE_RESOLUTION, min(0.5, knee))


def blurred(images: Tensor, variance: float) -> Tensor:
    """`[views, *det_shape]`, each pixel mixed with its two neighbours along each axis."""
    if not variance:
        return images
    result = images.clone(memory_format=torch.contiguous_format)
    for part in parts(result):
        for axis in range(1, result.ndim):
            diffuse(result[part], result[part].diff(dim=axis), axis, variance / 2)
    return result


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product, summed in pieces so that it is accurate and takes no memory."""
    if a.requires_grad or b.requires_grad:  # a graph would keep every piece
        return (a * b).sum()
    size = 1 << 18 if a.device.type == "cpu" else 1 << 23
    pieces = zip(a.flatten().split(size), b.flatten().split(size), strict=True)
    return torch.stack([p.double() @ q.double() for p, q in pieces]).sum()


class DataTerm:
    """Volumes are in units of `scale`. The problem's ranks divide the views of a gradient.

    If `compact`, it keeps the data in two bytes a value, and returns volumes in one.
    """

    quadratic = True

    def __init__(
        self, problem: Problem, F: Filter | None = None, scale: float = 1.0, compact: bool = False
    ) -> None:
        dtype = torch.float32 if problem.settings.automatic else None
        data, roots = problem.data.to(problem.settings.torch_device(), dtype), problem.root_weights
        self.projector, self.like = problem.projector(), data.new_empty(0)
        self._F, self._scale, self._roots = F, scale, None if roots is None else roots.to(data)
        self.data: Values = data if compact else blurred(data, problem.blur)
        self.mask = None if problem.mask is None else problem.mask.to(data.device)
        self._ranks = problem.ranks
        self._banded: Banded | None = None
        if compact:
            assert isinstance(self.projector, Projector)
            self._banded = Banded(self.projector, data)
            self.data = Compact.zeros(data.shape, torch.int16, data.device)
            for part in parts(self.data):
                self.data[part] = blurred(data[part], problem.blur)
        self._views, own = torch.arange(len(data), device="cpu"), self._ranks.share(len(data))
        free = GROUP_SLICES * math.prod(problem.grid.shape[1:]) // data[0].numel()
        size = max(1, math.ceil(len(own) / GROUPS), free) if compact else max(1, len(own))
        self._groups = [slice(first, min(first + size, own.stop)) for first in own[::size]]

    def zeros(self, dtype: torch.dtype = torch.int8) -> Values:
        """A volume, of that type if it is compact."""
        shape = self.projector.grid.shape
        if self._banded:
            release_freed(math.prod(shape))
            return Compact.zeros(shape, dtype, self.like.device)
        return fresh_zeros(self.like, shape)

    def project(self, x: Values, views: slice = ALL) -> Tensor:
        """√W A x."""
        return self.weigh_(self._project(x, views), views)

    def backproject(self, r: Tensor) -> Tensor:
        """Aᵀ √W r."""
        plain = self._roots is None and self.mask is None
        return self.projector.T(r if plain else self.weigh_(r.clone()))

    def residual(self, x: Values, views: slice = ALL) -> Tensor:
        return self.residual_(self._project(x, views), views)

    def residual_(self, z: Tensor, views: slice = ALL) -> Tensor:
        """Replace the projections `z` of these views by their weighted residual."""
        for chunk, own in self._chunks(z, views):
            chunk.sub_(self.data[own], alpha=1 / self._scale)
        return self.weigh_(z, views)

    def weigh_(self, r: Tensor, views: slice = ALL) -> Tensor:
        if self.mask is not None:
            for chunk, own in self._chunks(r, views):  # with no whole copy as floats
                chunk.mul_(self.mask[own])
        return r if self._roots is None else r.mul_(self._roots[views])

    def filter_(self, r: Tensor, views: slice = ALL, filtered: bool = True) -> Tensor:
        """Replace r by F r, and return ½ rᵀ F r. If not `filtered`, F is the identity."""
        total = self.like.new_zeros(())
        for chunk, own in self._chunks(r, views):
            result = self._F(chunk, self._views[own]) if self._F and filtered else chunk
            total += (chunk * result).sum()
            chunk.copy_(result)
            if self._banded:
                del result
                release_freed(chunk.nbytes)
        return total / 2

    def __call__(self, x: Values, filtered: bool = True) -> tuple[Tensor, Values]:
        """Its value and its gradient."""
        return self._gradient(partial(self.residual, x), filtered)

    def derivative(self, z: Tensor, views: None) -> tuple[Tensor, Tensor]:
        """Its value, and its derivative by the projections `z` of all the views, in their place."""
        value = self.filter_(self.residual_(z))
        return value, self.weigh_(z)

    def hessian(self, direction: Tensor) -> Tensor:
        """√W F √W, which is its Hessian by the projections."""
        self.filter_(result := self.weigh_(direction.clone()))
        return self.weigh_(result)

    def spectrum(self) -> Tensor:
        """The Lipschitz constant; the mean eigenvalue of the Hessian; and the noise gain, which is
        the deviation that unit noise in the data gives the gradient."""
        noise = squares(self._gradient(self._unit_noise)[1]) / self.projector.grid.runs.count
        return torch.stack([*self.eigenvalues(), noise.sqrt()])

    def misfit(self, x: Values, noise: float, blur: float) -> float:
        """The root of its value, over that for white noise of this deviation with this `blur`."""
        expected = self.filter_(blurred(self._unit_noise(slice(0, len(self._views))), blur))
        return math.sqrt(self.filter_(self.residual(x)) / expected) / noise if noise else 0.0

    def eigenvalues(self, steps: int = 6) -> tuple[Tensor, Tensor]:
        """The Hessian's largest, from below, and their mean: by Lanczos steps from white noise."""
        x, before, source = self.zeros(), None, torch.Generator().manual_seed(0)
        for part in parts(x):
            inside = self.projector.grid.mask()[part]
            noise = torch.randn(inside.shape, generator=source, dtype=torch.float32, device="cpu")
            x[part] = noise.mul_(inside).to(self.like)
        x.mul_(squares(x).rsqrt())
        matrix = self.like.new_zeros(steps + 1, steps + 1)
        for i in range(steps):
            value, following = self._gradient(partial(self.project, x))
            add_to(following, x, -2 * value)
            if before is not None:
                add_to(following, before, -matrix[i, i - 1])
            matrix[i, i], matrix[i + 1, i] = 2 * value, squares(following).sqrt()
            if not matrix[i + 1, i] > 1e-4 * matrix[i, i]:  # no other direction is left
                break
            before, x = x, following.mul_(1 / matrix[i + 1, i])
        largest = torch.linalg.eigvalsh(matrix[:-1, :-1].cpu().double().nan_to_num())[-1]
        return largest.to(self.like), matrix[0, 0]

    def descend_unfiltered(self, x: Tensor, noise: float, steps: int) -> None:
        """Steepest descent with no filter, whose gradient holds only broad features.

        A step is shortened by the share of the gradient that data of this `noise` would give.
        """
        floor = self._backprojected_noise() * (noise / self._scale) ** 2
        for _ in range(steps):
            gradient, curvature = self(x, filtered=False)[1], self.like.new_zeros(())
            for views in self._groups:
                curvature += squares(self.project(gradient, views))
            length = (squares(gradient) - floor).clamp(min=0)
            add_to(x, gradient, -length / self._ranks.sum(curvature).clamp(min=1e-35))
            del gradient

    def _backprojected_noise(self) -> Tensor:
        """Its squared norm. That adds up over views, so a few stand for many."""
        total = len(self._views)
        if total < 2 * _NOISY_VIEWS or self._banded or self._roots is not None:
            return squares(self._gradient(self._unit_noise, False)[1])
        some = slice(0, total, total // _NOISY_VIEWS)
        noise = self.projector.T(self._unit_noise(some), self._views[some])
        return squares(noise) * total / len(self._views[some])

    def _project(self, x: Values, views: slice) -> Tensor:
        advance()
        return (self._banded or self.projector)(x, None if views == ALL else self._views[views])

    def _unit_noise(self, views: slice) -> Tensor:
        """A ray of weight w has the deviation 1 / w. Every rank and device draws the same."""
        noise = self.like.new_empty((len(self._views[views]), *self.data.shape[1:]), device="cpu")

        def draw(index: int) -> None:
            noise[index].normal_(generator=torch.Generator().manual_seed(1 + views.start + index))

        # A generator takes one thread, and a large scan's would keep a GPU waiting.
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list((pool.map if noise[:1].numel() >> 16 else map)(draw, range(len(noise))))
        noise = noise.to(self.like, non_blocking=True)
        noise = noise if self.mask is None else noise.mul_(self.mask[views])
        return noise if self._roots is None else noise.div_(self._roots[views])

    def _gradient(
        self, residual_of: Callable[[slice], Tensor], filtered: bool = True
    ) -> tuple[Tensor, Values]:
        value = self.like.new_zeros(())
        gradient = self.zeros() if self._banded or not self._groups else self.like
        for views in self._groups:
            residual = residual_of(views)
            value += self.filter_(residual, views, filtered)
            if self._banded and isinstance(gradient, Compact):
                residual, first = self.weigh_(residual, views), views == self._groups[0]
                self._banded.add_adjoint(residual, self._views[views], gradient, first)
            else:
                gradient = self.projector.T(self.weigh_(residual, views), self._views[views])
            del residual
        for part in parts(gradient) if self._ranks.size > 1 else ():
            gradient[part] = self._ranks.sum(gradient[part])
        return self._ranks.sum(value), gradient

    def _chunks(self, data: Tensor, views: slice) -> Iterator[tuple[Tensor, slice]]:
        """The `data` of these views, a few at a time, and which those are."""
        size = views_per_chunk(data[0].numel(), data.device)
        for first in range(0, len(data), size):
            own = range(len(self._views))[views][first : first + size]
            yield data[first : first + size], slice(own.start, own.stop, own.step)
