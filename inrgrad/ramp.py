"""The ramp filter, along the direction in which the source travels."""

import numpy as np
import torch
from torch import Tensor

from .checks import Array
from .geometry import ConeBeam, Geometry
from .geometry.orbits import travel_directions


def views_per_chunk(view_size: int, device: torch.device) -> int:
    """How many views of `view_size` values to work on at once: few enough to stay in cache."""
    return max(1, (1 << 17 if device.type == "cpu" else 1 << 22) // max(1, view_size))


class Ramp:
    """Convolution with the band-limited ramp, |f| for f in cycles per pixel.

    Data count as 0 beyond the detector, which makes the map symmetric and positive definite.
    Each view is filtered along parallel lines: `along` is the detector axis (-1 or -2) nearest to
    them, and `slope` is how many pixels they cross for each pixel along it, rounded to
    `resolution`. With no geometry the lines are the last axis.
    """

    def __init__(self, geometry: Geometry | None, resolution: float) -> None:
        self.along, self.slope = np.array([-1]), np.zeros(1)
        self._arc_step = 0.0  # radians per column of a curved detector
        if geometry is not None:
            self.along, self.slope = _lines(travel_directions(geometry), resolution)
        if isinstance(geometry, ConeBeam) and geometry.curved:
            self._arc_step = geometry.det_spacing[1] / geometry.sdd
        self.uniform = not np.ptp(self.along) and not np.ptp(self.slope)
        self._last: tuple[object, Tensor] | None = None

    def __call__(self, data: Tensor, views: Tensor | None = None) -> Tensor:
        """Filter `[..., views, *det_shape]`. Only a ramp that is not `uniform` needs `views`."""
        if self.uniform:
            return self._filter(data, int(self.along[0]), float(self.slope[0]))
        assert views is not None
        filtered = [
            self._filter(image, int(self.along[view]), float(self.slope[view]))
            for image, view in zip(data.unbind(-3), views.tolist(), strict=True)
        ]
        return torch.stack(filtered, -3)

    def _filter(self, data: Tensor, along: int, slope: float) -> Tensor:
        if along == -2:
            return self._filter(data.mT, -1, slope).mT
        cols = data.shape[-1]
        size = [_fast_length(2 * cols - 1)]
        if slope:  # room for a line to leave the detector without wrapping round onto it
            size.insert(0, _fast_length(data.shape[-2] + int(abs(slope) * cols) + 8))
        spectrum = torch.view_as_real(torch.fft.rfftn(data, size))
        spectrum *= self._response(size, slope, data)
        result = torch.fft.irfftn(torch.view_as_complex(spectrum), size)[..., :cols]
        return result[..., : data.shape[-2], :] if slope else result

    def _response(self, size: list[int], slope: float, data: Tensor) -> Tensor:
        """The spectrum of the kernel, repeated for the real and imaginary parts."""
        key, last = (size, slope, data.shape[-1], data.dtype, data.device), self._last
        if last is None or last[0] != key:
            # Transforming the sampled kernel, where sampling |f| would lose the mean of the image.
            kernel = np.zeros(size[-1] // 2 + 1)
            odd = np.arange(1, data.shape[-1], 2)
            kernel[0] = 1 / 4
            kernel[odd] = -1 / (np.pi * odd * np.sinc(odd * self._arc_step / np.pi)) ** 2
            with torch.inference_mode(False):  # a later call may need it in a graph
                taps = torch.from_numpy(kernel).to(data)
                if slope:  # tap n lies n × slope rows away, which is a phase
                    shift = slope * torch.arange(len(taps)).to(data)
                    phase = -2 * torch.pi * torch.fft.fftfreq(size[0]).to(data)[:, None] * shift
                    taps = taps * torch.complex(phase.cos(), phase.sin())
                response = torch.fft.hfft(taps, size[-1])[..., : len(kernel)]
                self._last = last = key, torch.stack([response, response], -1)
        return last[1]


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
