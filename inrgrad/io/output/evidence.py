"""Pictures of what the checks of a scan saw. Red marks what they found, and blue what is used."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from ...preparation.alignment import axis_column, covered_deg
from ...preparation.span import span_curve
from ..verification import Evidence

_FOUND, _USED = "tab:red", "tab:blue"
_MOST_MARKS = 20_000


def draw_evidence(figure: SubFigure, evidence: Evidence) -> None:
    drawn = [_detector] if evidence.image is not None and len(evidence.image) > 1 else []
    drawn += [_levels] if evidence.views else []
    if evidence.sinograms is not None:
        drawn += [_sinogram, *[_axis] * bool(evidence.fit), _span]
    for draw, panel in zip(drawn, figure.subplots(1, len(drawn), squeeze=False)[0], strict=True):
        draw(panel, evidence)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small", loc="upper right")


def _stored(evidence: Evidence, columns: np.ndarray | float) -> np.ndarray | float:
    """Columns of the sinograms, as --center counts them."""
    assert evidence.beam
    flipped = evidence.flips[1] and not evidence.resampled
    return evidence.beam.det_shape[-1] - 1 - columns if flipped else columns


def _columns(evidence: Evidence) -> str:
    return "column of an upright copy" if evidence.resampled else "column"


def _detector(panel: Axes, evidence: Evidence) -> None:
    image, first, beam = evidence.image, evidence.first_row, evidence.beam
    assert image is not None
    extent = -0.5, image.shape[1] - 0.5, first + len(image) - 0.5, first - 0.5
    step = 1 + max(image.shape) // 1024
    panel.imshow(image[::step, ::step], cmap="gray", extent=extent, aspect="auto")
    if count := len(evidence.bad_pixels):
        rows, cols = evidence.bad_pixels[:: math.ceil(count / _MOST_MARKS)].T
        panel.plot(cols, rows, "+", color=_FOUND, markersize=4, label=f"{count} filled in")
    if beam and not evidence.resampled:
        rows = np.array(extent[2:])
        upright = beam.det_shape[0] - 1 - rows if evidence.flips[0] else rows
        rise = (upright - beam.det_center[0]) * beam.det_spacing[0] / beam.det_spacing[1]
        lines = [(evidence.drawn_roll_deg, _USED, "the axis")]
        if evidence.roll_deg is not None:
            lines.append((evidence.drawn_roll_deg + evidence.roll_deg, _FOUND, "in the data"))
        for roll, colour, label in lines:
            columns = _stored(evidence, axis_column(beam) + rise * math.tan(math.radians(roll)))
            panel.plot(columns, rows, color=colour, linewidth=1, label=label)
    panel.set(title="a view as stored", xlabel="column", ylabel="row")
    panel.set(xlim=extent[:2], ylim=extent[2:])


def _levels(panel: Axes, evidence: Evidence) -> None:
    assert evidence.views
    levels, numbers = evidence.views.levels, evidence.numbers
    panel.plot(numbers, levels, color=_USED, linewidth=1)
    if faulty := evidence.views.faulty:
        panel.plot(numbers[faulty], levels[faulty, 1], "o", color=_FOUND, label="to skip")
    panel.set(title="brightest and darkest part", xlabel="view", ylabel="line integral")


def _sinogram(panel: Axes, evidence: Evidence) -> None:
    assert evidence.sinograms is not None and evidence.beam
    angles = np.array(evidence.beam.angles_deg)
    image = evidence.sinograms[np.argsort(angles), :, evidence.sinograms.shape[2] // 2]
    left, right = (float(_stored(evidence, end)) for end in (-0.5, image.shape[1] - 0.5))
    extent = left, right, angles.max() + 1e-3, angles.min()
    panel.imshow(image, cmap="gray", extent=extent, aspect="auto")
    panel.axvline(float(_stored(evidence, axis_column(evidence.beam))), color=_USED, linewidth=1)
    panel.set(title="sinogram", xlabel=_columns(evidence), ylabel="degrees")
    panel.set_xlim(min(left, right), max(left, right))


def _axis(panel: Axes, evidence: Evidence) -> None:
    assert evidence.fit and evidence.beam
    columns, mismatches = evidence.fit.curve
    used = float(_stored(evidence, axis_column(evidence.beam)))
    _mismatch(panel, np.asarray(_stored(evidence, columns)), mismatches, used)
    panel.set(title="opposed rays, by the axis", xlabel=_columns(evidence))


def _span(panel: Axes, evidence: Evidence) -> None:
    assert evidence.sinograms is not None and evidence.beam
    spans, mismatches = span_curve(evidence.sinograms, evidence.beam)
    _mismatch(panel, spans, mismatches, covered_deg(evidence.beam.angles_deg))
    panel.set(title="opposed rays, by the span", xlabel="degrees covered")


def _mismatch(panel: Axes, tried: np.ndarray, mismatches: np.ndarray, used: float) -> None:
    panel.plot(tried, np.maximum(mismatches, 1e-6), ".-", color="0.3", linewidth=1, markersize=3)
    panel.axvline(used, color=_USED, linewidth=1, label=f"used: {used:.4g}")
    panel.set(ylabel="mismatch", yscale="log" if len(tried) else "linear")
