"""Fits a field to a scan, one step at a time."""

import math
from typing import Any

import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.coverage import support_grid
from ..layer import INRProjection
from ..losses import FilteredLeastSquares, LeastSquares
from ..priors import TotalVariation
from ..scan import Scan
from .calibration import Calibration
from .field import Field
from .recipe import Recipe, recipe_for
from .result import Reconstruction
from .settings import Settings


class Training:
    """A step depends on the settings, the state and its own number alone, so a run can resume.

    With a process `group` the ranks divide each step, and all hold the same state.
    """

    def __init__(
        self,
        scan: Scan,
        grid: Grid,
        settings: Settings,
        group: Any = None,
        recipe: Recipe | None = None,
    ) -> None:
        support, device = support_grid(scan, grid), settings.torch_device()
        self.recipe = recipe = recipe or recipe_for(settings, support)
        self._settings, self.steps = settings, recipe.steps
        self.losses: list[float] = []
        units = Calibration.of(scan, support)
        scale = units.attenuation

        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(settings.seed)
            arguments = recipe.arguments(settings.model, support, settings.seed)
            cells = arguments.get("max_resolution") if recipe.aligned else None
            self.field = Field(settings.model, arguments, grid, support, scale, recipe.sharpness, cells)
        self.field.to(device)
        count = support.runs.count
        self._layer = INRProjection(
            self.field,
            settings.build_projector(scan.geometry, support),
            sampling=recipe.sampling,
            count=min(math.ceil(recipe.fraction * count), recipe.most_samples),
            seed=0,
            memory_limit=settings.memory_limit,
            group=group,
        )
        self._data = scan.projections.to(device, torch.float32)
        self._loss = FilteredLeastSquares(scan.geometry) if recipe.filtered else LeastSquares()
        views = scan.geometry.num_views
        self._subsets = math.ceil(views / (recipe.subset or views))

        loss = FilteredLeastSquares(units.projector.geometry) if recipe.filtered else LeastSquares()
        rough = units.rough / scale
        z = units.projector(rough)
        voxels = math.prod(support.spacing) / math.prod(units.projector.grid.spacing)
        curvature = 2 * float(loss(z, torch.zeros_like(z)) / rough.square().sum()) * voxels / len(z)
        self._gain = 1 / (curvature * scale**2)
        self.image_noise = units.noise / scale / math.sqrt(4 * curvature * views)
        self._weight = (recipe.weight + recipe.noise_weight * self.image_noise) / scale
        named = dict(self.field.named_parameters())
        groups = [
            {"params": [p for n, p in named.items() if "table" in n], "base": recipe.rate},
            {"params": [p for n, p in named.items() if "table" not in n], "base": recipe.mlp_rate},
        ]
        self._optimizer = torch.optim.Adam(groups, betas=recipe.betas, eps=1e-15, fused=True)

    @property
    def steps_done(self) -> int:
        return len(self.losses)

    def prior(self, step: int) -> TotalVariation:
        recipe, scale = self.recipe, self.field.scale
        return TotalVariation(recipe.smoothing * scale, recipe.edge and recipe.edge * scale)

    def step(self) -> float:
        """Take a step and return its loss. If that is not finite, raise and change nothing."""
        step, recipe = self.steps_done, self.recipe
        assert self._layer.generator is not None
        self._layer.generator.manual_seed(self._settings.seed * 1_000_003 + step)
        views = slice(step % self._subsets, None, self._subsets)
        data = self._data[views]
        z, penalty = self._layer(views, prior=self.prior(step))
        loss = self._loss(z, data, views) * (self._gain / len(data)) + self._weight * penalty
        del z
        self._optimizer.zero_grad()
        loss.backward()
        sums = [p.grad.sum() for p in self.field.parameters() if p.grad is not None]
        value, check = torch.stack([loss.detach(), torch.stack(sums).sum()]).tolist()
        if not math.isfinite(value + check):
            what = "gradient" if math.isfinite(value) else "loss"
            raise FloatingPointError(f"the {what} is not finite at step {step + 1}")
        for group in self._optimizer.param_groups:
            group["lr"] = group["base"] * recipe.rate_factor(step)
        self._optimizer.step()
        self.losses.append(value / self.field.support.runs.count)
        return self.losses[-1]

    def state(self) -> dict[str, Tensor]:
        """All that `restore` needs. The tensors are live: the next step changes them."""
        state = {f"field.{name}": value for name, value in self.field.state_dict().items()}
        for name, parameter in self.field.named_parameters():
            for moment, value in self._optimizer.state.get(parameter, {}).items():
                state[f"adam.{moment}.{name}"] = value
        return state | {"losses": torch.tensor(self.losses, dtype=torch.float64)}

    def restore(self, state: dict[str, Tensor]) -> None:
        prefix = "field."
        self.field.load_state_dict(
            {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}
        )
        self._optimizer.state.clear()
        parameters = dict(self.field.named_parameters())
        for key, value in state.items():
            if key.startswith("adam."):
                _, moment, name = key.split(".", 2)
                parameter = parameters[name]
                self._optimizer.state[parameter][moment] = value.to(parameter.device, copy=True)
        self.losses = state["losses"].tolist()

    def result(self) -> Reconstruction:
        return Reconstruction(self.field.grid, self.field, self.losses)
