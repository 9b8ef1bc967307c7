"""The picture of what a calibration found, from its entry in the record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

# The title, the axes' labels and the names of the columns.
_PLOTS = {
    "shifts": ("stage", "view", "mm", ["across", "to the source", "up"]),
    "angles_deg": ("error of the angle", "view", "degrees", []),
    "view_gains": ("source", "view", "gain", []),
    "view_contrasts": ("contrast", "view", "factor", []),
    "pixel_gains": ("detector", "column", "gain", []),
}


def count_panels(found: Mapping[str, Any]) -> int:
    return 1 + sum(found[name] is not None for name in ("hardening", *_PLOTS))


def draw_findings(figure: FigureBase, found: Mapping[str, Any]) -> None:
    panels = iter(figure.subplots(1, count_panels(found), squeeze=False)[0])
    words = next(panels)
    words.text(0, 0.5, "\n".join(found["summary"]), va="center", fontsize=9, linespacing=1.8)
    words.set_axis_off()
    if curve := found["hardening"]:
        panel, integrals = next(panels), curve["line_integrals"]
        panel.plot(integrals, curve["readings"], label="learned")
        panel.plot(integrals, integrals, ":", label="linear")
        panel.set(title="hardening", xlabel="line integral", ylabel="reading")
        panel.legend()
    for name, (title, across, up, columns) in _PLOTS.items():
        if found[name] is not None:
            panel = next(panels)
            lines = panel.plot(np.array(found[name]), linewidth=1)
            panel.set(title=title, xlabel=across, ylabel=up)
            if columns:
                panel.legend(lines, columns[: len(lines)])
