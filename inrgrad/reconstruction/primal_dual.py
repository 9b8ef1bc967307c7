"""Fitting a field with a node on every voxel by the solver of the method "tv".

Where a trial prefers total variation, this gets further than Adam, in fewer steps.
"""

from dataclasses import dataclass

from torch import Tensor

from ..classical.tv import Solver, default_strength
from ..scan import Scan
from .field import Field
from .nodes import nodes_of
from .rays import Rays, Weighting
from .settings import Settings


@dataclass(frozen=True, kw_only=True)
class PrimalDualRecipe:
    """Checkpoints store it, so a new field needs a default that keeps a stored run's course."""

    kind: str = "primal-dual"
    steps: int
    prior: str = "tv"
    long_steps: int  # the first, which fill in what few views leave open
    weight: float  # as for `tv`
    weighting: Weighting | None = None  # with weighted least squares


class PrimalDual:
    """Values are in units of `field.scale`. Every rank does all the work."""

    def __init__(
        self, scan: Scan, field: Field, recipe: PrimalDualRecipe, settings: Settings
    ) -> None:
        rays = Rays.of(scan, field.support, recipe.weighting).to(settings.torch_device())
        plain = settings.build_projector(scan.geometry, field.support)
        data, projector = rays.weigh(plain, scan.geometry)
        data = data / field.scale
        self._field, self._recipe, self._solver = field, recipe, Solver(data, projector)
        self._strength = recipe.weight * default_strength(data, projector)

    def prepare(self, step: int) -> tuple[float, float]:
        """The step's loss, and a number that is finite if its gradient is. Changes no state."""
        return float(self._solver.state()["residual"].square().mean()) / 2, 0.0

    def commit(self, step: int) -> None:
        self._solver.step(self._strength, long=step < self._recipe.long_steps)

    def settle(self) -> None:
        """Make the field show the run so far."""
        nodes_of(self._field).copy_(self._solver.x)

    def state(self) -> dict[str, Tensor]:
        return {f"solver.{name}": value for name, value in self._solver.state().items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, value in self.state().items():
            value.copy_(state[name])
