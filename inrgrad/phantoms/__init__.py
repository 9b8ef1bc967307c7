"""Objects with known projections, and scans simulated from them."""

from .forbild import forbild_head, forbild_problem
from .noise import add_poisson_noise
from .shapes import Blob, Ellipsoid, Phantom

__all__ = ["Blob", "Ellipsoid", "Phantom", "add_poisson_noise", "forbild_head", "forbild_problem"]
