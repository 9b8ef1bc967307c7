"""Settling the rotation axis and the direction, between the files, the user and the data."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..geometry import CircularBeam, Geometry
from ..preparation.alignment import (
    Fit,
    axis_column,
    fit_axis,
    fits_better,
    reversed_rotation,
    shows_direction,
    with_axis_at,
)
from .acquisition import Acquisition, Notes
from .errors import ScanError

Center: TypeAlias = float | Literal["auto"] | None


@dataclass(frozen=True)
class Centering:
    """Columns that the user gives or is told count in the images as they are stored."""

    acquisition: Acquisition
    center: Center
    reverse: bool | None
    roll: float | None
    source: object
    notes: Notes

    def stated(self, geometry: Geometry) -> Geometry:
        """`geometry` with what the user asked for."""
        if not isinstance(geometry, CircularBeam):
            if self.center is not None or self.reverse or self.roll is not None:
                raise ScanError(
                    f"{self.source} gives a pose for each view, so center and reverse do not "
                    "apply, nor does roll; change the poses instead"
                )
            return geometry
        if self.reverse:
            geometry = reversed_rotation(geometry)
        if self.center is None or self.center == "auto":
            return geometry
        cols = geometry.det_shape[-1]
        if not -0.5 <= self.center <= cols - 0.5:
            raise ValueError(
                f"center is {self.center:g}, but it is the column that sees the rotation axis, "
                f"and {self.source} has columns 0 to {cols - 1}"
            )
        return self._moved(geometry, self._flipped(self.center))

    def fitted(
        self, stated: CircularBeam, sinograms: np.ndarray | None
    ) -> tuple[CircularBeam, bool, Fit | None]:
        """`stated` with what the data add, whether that reversed it, and the fit of the axis.

        `sinograms` are as `fit_axis` takes them.
        """
        geometry, fit = stated, None if sinograms is None else fit_axis(sinograms, stated)
        if sinograms is not None and shows_direction(geometry):
            geometry, fit = self._direction(geometry, sinograms, fit)
        found = fit if fit and fit.distinct else None
        return self._centred(geometry, sinograms, found), geometry is not stated, fit

    @property
    def axis_known(self) -> bool:
        return self.center != "auto" and (self.center is not None or self.acquisition.center_known)

    @property
    def is_settled(self) -> bool:
        """Whether the data can change neither the axis nor the direction."""
        return self.axis_known and (self.reverse is not None or self.acquisition.direction_known)

    def _centred(
        self, geometry: CircularBeam, sinograms: np.ndarray | None, fit: Fit | None
    ) -> CircularBeam:
        given = self._flipped(axis_column(geometry))
        if self.axis_known:
            self.notes.read.append(f"the rotation axis is at column {given:.2f}")
            if fit and fit.disputes(axis_column(geometry), 1):
                self.notes.warnings.append(
                    f"the data put the rotation axis at column {self._flipped(fit.column):.2f}, "
                    f"not {given:.2f}; if edges come out doubled, pass --center auto"
                )
            elif fit:
                self.notes.checked.append("axis: the data agree with it")
            return geometry
        if sinograms is None or fit is None:
            self.notes.warnings.append(
                f"the rotation axis of {self.source} cannot be found from these views, so column "
                f"{given:.2f} is assumed; give it with --center"
            )
            return geometry
        hints = () if self.center == "auto" else self.acquisition.center_hints
        if close := [column for column in hints if abs(column - fit.column) <= 1]:
            self.notes.read.append(f"the rotation axis is at column {self._flipped(close[0]):.2f}")
            self.notes.checked.append("axis: the data agree with it")
            return self._moved(geometry, close[0])
        if self.acquisition.detector_known:  # the fan angles have changed with the axis
            fit = fit_axis(sinograms, self._moved(geometry, fit.column)) or fit
        column = round(self._flipped(fit.column), 2)  # so that --center can repeat it exactly
        self.notes.assumed.append(
            f"the rotation axis is at column {column:.2f}, found from the data"
        )
        return self._moved(geometry, self._flipped(column))

    def _direction(
        self, geometry: CircularBeam, sinograms: np.ndarray, fit: Fit | None
    ) -> tuple[CircularBeam, Fit | None]:
        turned = reversed_rotation(geometry)
        other = fit_axis(sinograms, turned)
        if not fits_better(other, fit):
            if fits_better(fit, other):
                self.notes.checked.append("direction: the data confirm it")
            return geometry, fit
        if self.reverse is None and not self.acquisition.direction_known:
            self.notes.warnings.append(
                f"the data of {self.source} fit the opposite direction of rotation to the one "
                "that is usual for the format, so that is used; --no-reverse prevents it"
            )
            return turned, other
        fix = "leave out --reverse" if self.reverse else "negate the angles, or pass --reverse"
        self.notes.warnings.append(
            f"the direction of rotation looks wrong for {self.source}: opposed rays agree better "
            f"with the angles negated, and edges will come out doubled; {fix}"
        )
        return geometry, other

    def _flipped(self, column: float) -> float:
        last = self.acquisition.geometry.det_shape[-1] - 1
        return last - column if self.acquisition.flip_cols else column

    def _moved(self, geometry: CircularBeam, column: float) -> CircularBeam:
        return with_axis_at(geometry, column, move_axis=self.acquisition.detector_known)
