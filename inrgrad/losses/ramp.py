"""The ramp filter, along the direction in which the source travels."""

import itertools

import numpy as np
import torch
from torch import Tensor

from ..checks import Array
from ..geometry import Geometry
from ..geometry.orbits import travel_directions

_KEPT = 4  # spectra; with a slope, each is the size of two views


def views_per_chunk(view_size: int, device: torch.device) -> int:
    """How many views of `view_size` values to work on at once: few enough to stay in cache."""
    return max(1, (1 << 17 if device.type == "cpu" else 1 << 23) // max(1, view_size))


def angular_nyquist(shape: tuple[int, ...]) -> float:
    """The frequency, in cycles per pixel, above which projections of this shape are too few."""
    return shape[0] / (np.pi * max(shape[1:]))


class Ramp:
    """Convolution with the band-limited ramp, |f| for f in cycles per pixel.

    Data count as 0 beyond the detector, which makes the map symmetric and positive definite.
    Each view is filtered along parallel lines: `along` is the detector axis (-1 or -2) nearest to
    them, and `slope` is how many pixels they cross for each pixel along it, rounded to
    `resolution`. With no geometry the lines are the last axis. Above the frequency `knee` the
    response is level. With `hann` it fades to 0 at that share of the highest frequency.
    """

    hann: float | None = None  # as in a loss pickled by 0.1

    def __init__(
        self,
        geometry: Geometry | None,
        resolution: float,
        knee: float = 0.5,
        hann: float | None = None,
    ) -> None:
        self.knee, self.hann = knee, hann
        self.along, self.slope = np.array([-1]), np.zeros(1)
        self._arc_step = 0.0  # radians per column of a curved detector
        if geometry is not None:
            self.along, self.slope = _lines(travel_directions(geometry), resolution)
            self._arc_step = arc.step if (arc := geometry.arc()) else 0.0
        self.uniform = not np.ptp(self.along) and not np.ptp(self.slope)
        self._responses: dict[object, Tensor] = {}  # the one used last comes last

    def __call__(self, data: Tensor, views: Tensor | None = None) -> Tensor:
        """Filter `[..., views, *det_shape]`. Only a ramp that is not `uniform` needs `views`."""
        if self.uniform:
            return self._filter(data, int(self.along[0]), float(self.slope[0]))
        assert views is not None
        lines = [(int(self.along[view]), float(self.slope[view])) for view in views.tolist()]
        alike = [(line, len(list(run))) for line, run in itertools.groupby(lines)]
        parts = zip(data.split([count for _, count in alike], -3), alike, strict=True)
        return torch.cat([self._filter(images, *line) for images, (line, _) in parts], -3)

    def _filter(self, data: Tensor, along: int, slope: float) -> Tensor:
        if along == -2:
            return self._filter(data.mT, -1, slope).mT
        cols = data.shape[-1]
        size = [_fast_length(2 * cols - 1)]
        if slope:  # room for a line to leave the detector without wrapping round onto it
            size.insert(0, _fast_length(data.shape[-2] + int(abs(slope) * cols) + 8))
        spectrum = torch.view_as_real(torch.fft.rfftn(data, size))
        spectrum *= self._response(tuple(size), slope, data)
        result = torch.fft.irfftn(torch.view_as_complex(spectrum), size)[..., :cols]
        return result[..., : data.shape[-2], :] if slope else result

    def _response(self, size: tuple[int, ...], slope: float, data: Tensor) -> Tensor:
        """The spectrum of the kernel, repeated for the real and imaginary parts."""
        key = size, slope, data.shape[-1], data.dtype, data.device
        response = self._responses.pop(key, None)
        if response is None:
            with torch.inference_mode(False):  # a later call may need it in a graph
                response = _spectrum(size, slope, self._arc_step, self.knee, self.hann, data)
        self._responses[key] = response
        for stale in list(self._responses)[:-_KEPT]:
            self._responses.pop(stale, None)
        return response


def _spectrum(
    size: tuple[int, ...],
    slope: float,
    arc_step: float,
    knee: float,
    hann: float | None,
    like: Tensor,
) -> Tensor:
    """Of the sampled kernel, since sampling |f| would lose the mean of the image.

    It is made on the data's device, so that a GPU never waits for a copy.
    """
    n = torch.arange(size[-1] // 2 + 1, dtype=like.dtype, device=like.device)
    waves = torch.sin(torch.pi * (knee * n % 1)) / (torch.pi * n * (n * arc_step / torch.pi).sinc())
    taps = torch.where(n < like.shape[-1], -waves.square(), 0)
    taps[:1].fill_(knee * (1 - knee))
    if hann:
        window = torch.cos(torch.pi * (n / (hann * size[-1])).clamp(max=0.5)).square()
        taps = torch.fft.irfft(torch.fft.hfft(taps, size[-1])[: len(n)] * window, size[-1])[
            : len(n)
        ]
    if slope:  # tap n lies n × slope rows away, which is a phase
        across = torch.fft.fftfreq(size[0], dtype=like.dtype, device=like.device)
        phase = across[:, None] * (-2 * torch.pi * slope * n)
        taps = taps * torch.complex(phase.cos(), phase.sin())
    response = torch.fft.hfft(taps, size[-1])[..., : len(n)]
    return torch.stack([response, response], -1)


def _lines(directions: Array, resolution: float) -> tuple[np.ndarray, Array]:
    rows, cols = directions.T
    steep = np.abs(rows) > np.abs(cols) * (1 + 1e-9)
    slope = np.where(steep, cols, rows) / np.where(steep, rows, cols)
    if np.ptp(slope) < resolution:
        slope[:] = slope.mean()
    return np.where(steep, -2, -1), np.round(slope / resolution) * resolution


def _fast_length(least: int) -> int:
    """The shortest even length of at least `least` that is a power of 2 times 1, 3, 5 or 9."""
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in (1, 3, 5, 9))
