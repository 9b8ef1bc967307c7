"""Photon noise for simulated scans."""

import numpy as np
import torch

from .. import checks


def add_poisson_noise(
    projections: torch.Tensor | np.ndarray, photons: float, seed: int = 0
) -> torch.Tensor:
    """Line integrals as measured with `photons` per pixel in the open beam.

    A pixel that no photon reaches counts half a photon, which keeps its logarithm finite.
    """
    clean = checks.float_tensor("projections", projections).detach()
    checks.require_finite("projections", clean)
    photons = checks.number("photons", photons, positive=True)
    random = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    noisy = torch.empty_like(clean)
    for source, target in zip(torch.atleast_2d(clean), torch.atleast_2d(noisy), strict=True):
        counts = random.poisson(photons * np.exp(-source.cpu().double().numpy()))
        target.copy_(torch.from_numpy(np.log(photons / np.maximum(counts, 0.5))))
    return noisy
