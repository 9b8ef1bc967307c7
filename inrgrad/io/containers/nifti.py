"""NIfTI-1 and NIfTI-2. nibabel reads the header."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import decoding
from .packed import compressed, plain
from .stored import Stored

_MM_PER_UNIT = {"meter": 1e3, "micron": 1e-3}


def open_nifti(path: Path) -> Stored:
    import nibabel

    with decoding(path, "a NIfTI file"):
        image: Any = nibabel.load(path)
        proxy, header = image.dataobj, image.header
        shape, start = tuple(int(size) for size in proxy.shape[::-1]), int(proxy.offset)
        if path.suffix.lower() == ".gz":
            stored = compressed(path, 0, shape, proxy.dtype, skip=start)
        else:
            stored = plain(path, start, shape, proxy.dtype)
        unit = _MM_PER_UNIT.get(header.get_xyzt_units()[0], 1.0)
        # Through text, for 0.65 and not float32's 0.6499999762.
        spacing = tuple(unit * float(str(size)) for size in header.get_zooms()[::-1])
    fetch, slope, level = stored.fetch, np.float32(proxy.slope), np.float32(proxy.inter)
    if (slope, level) != (1, 0):
        stored = replace(stored, dtype=np.dtype("f4"), fetch=lambda at: fetch(at) * slope + level)
    return replace(stored, spacing=spacing)
