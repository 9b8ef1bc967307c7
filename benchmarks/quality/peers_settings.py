"""For each case, the peers that run on it and their settings, which were tuned against the truth.

The head was tuned whole. The others were tuned on their middle 4 to 12 slices, at full resolution.
So the settings suit `--scale 1`. `marks` are the iterations at which a volume is scored.
"""

from typing import Any

# mbirtorch is a port of mbirjax, with the same parameters.
_MBIR = {"weight_type": "unweighted", "positivity_flag": True}
_MBIR_CHEST = _MBIR | {"snr_db": 35, "sharpness": 0.5, "marks": [1, 2, 4, 6, 8]}
_MBIR_HEAD = _MBIR | {"snr_db": 36, "sharpness": -1, "marks": [2, 5, 15, 30, 60]}

SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "chest-25": {
        "mbirtorch": _MBIR_CHEST,
        "mbirjax": _MBIR_CHEST,
        "rtk-fdk": {"hann": 0.2},
        "rtk-tv": {"hann": 0.2, "inner": 6, "gamma": 6e-5, "marks": [1, 2, 3, 5]},
    },
    "head-25": {
        "mbirtorch": _MBIR_HEAD,
        "mbirjax": _MBIR_HEAD,
        "rtk-fdk": {"hann": 1.0},
        "rtk-tv": {"hann": 1.0, "inner": 6, "gamma": 1.2e-3, "marks": [1, 2, 5, 10, 20]},
    },
    "slab-32": {
        "svmbir": {
            "weight_type": "transmission_root",
            "snr_db": 44,
            "sharpness": -1.5,
            "relax_factor": 1.7,
            "max_resolutions": 3,
            "marks": [10, 30, 100],
        },
    },
}
