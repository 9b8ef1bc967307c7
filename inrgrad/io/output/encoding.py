"""The numbers that stand for attenuation in a file: floats or 16 bits, in 1/mm or in HU."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import checks
from .volumes import ATTENUATION, Planes, Quantity

_LEVELS = 65535
_WHOLE_HU = -1024.0, -1024.0 + _LEVELS


@dataclass(frozen=True)
class Encoding:
    """The `window` is in HU if there is `water`, whose attenuation is in 1/mm."""

    dtype: str | None = None  # by default 16 bits if there is a window
    window: Sequence[float] | None = None
    water: float | None = None

    def __post_init__(self) -> None:
        if self.dtype is not None:
            checks.choice("dtype", self.dtype, ("float32", "uint16"))
        if self.water is not None:
            checks.number("water", self.water, positive=True)
        if self.window is None:
            return
        if isinstance(self.window, str) or np.shape(self.window) != (2,):
            raise TypeError(f"window must be (low, high), got {self.window!r}")
        low, high = (checks.number("window", end) for end in self.window)
        if not low < high:
            raise ValueError(f"window must rise, got {low:g} to {high:g}")
        if self.dtype == "float32":
            raise ValueError("a window is for the dtype uint16; leave one of them out")

    @property
    def whole(self) -> bool:
        return self.dtype == "uint16" or self.window is not None

    def settled(self, slices: Callable[[], Planes]) -> "Encoding":
        """With a window, if it needs one: whole HU, or else the range of the `slices`."""
        if not self.whole or self.window is not None:
            return self
        if self.water:
            return replace(self, window=_WHOLE_HU)
        low, high = math.inf, -math.inf
        for plane in slices():
            low, high = min(low, float(plane.min())), max(high, float(plane.max()))
        return replace(self, window=(low, high if high > low else low + 1))

    def fixed_window(self) -> tuple[float, ...] | None:
        """In 1/mm, if it is known before the volume is."""
        window = _WHOLE_HU if self.whole and self.water and self.window is None else self.window
        if window is None:
            return None
        return tuple((end + 1000) * self.water / 1000 if self.water else end for end in window)

    def quantity(self) -> Quantity:
        held = (
            ATTENUATION._replace(unit="HU", words="Hounsfield units") if self.water else ATTENUATION
        )
        if self.window is None:
            return held
        low, high = map(float, self.window)
        return held._replace(
            dtype="<u2", nrrd_type="uint16", slope=(high - low) / _LEVELS, intercept=low
        )

    def encoded(self, slices: Planes) -> Planes:
        held = self.quantity()
        for plane in slices:
            values = (plane * (1000 / self.water) - 1000) if self.water else plane
            if self.window is not None:
                values = values - held.intercept
                values /= held.slope
                np.rint(values, out=values).clip(0, _LEVELS, out=values)
            yield values.astype(held.dtype, copy=False)

    def record(self) -> dict[str, Any]:
        held = self.quantity()
        found: dict[str, Any] = {"unit": held.unit, "dtype": np.dtype(held.dtype).name}
        found |= {"window": list(map(float, self.window))} if self.window is not None else {}
        return found | ({"water": float(self.water)} if self.water else {})
