"""`make_plan` makes every choice of a reconstruction, and gives its reason."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from .. import checks
from ..calibration.search import working_bytes
from ..geometry import Grid
from ..geometry.grid import voxel_count
from ..memory import Estimate, format_size, runtime_bytes
from ..priors import LearnedPrior
from ..problem.levels import box_blur, subdivided
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..problem.weights import Weighting
from ..representations.metal import Metal
from ..representations.moving import MovingVoxels
from ..representations.network import new_field
from ..representations.voxels import Voxels
from ..solvers.adam import Adam
from ..solvers.base import Solver
from ..solvers.cgls import Cgls
from ..solvers.fbp import Fbp, checked_hann
from ..solvers.fista import Fista
from ..solvers.learned import PRESETS, CompactLearned, Learned
from ..solvers.pdhg import Pdhg
from ..solvers.pyramid import Layers, Start
from ..solvers.registration import AT_ONCE, RegistrationRecipe
from ..solvers.regression import CompactRegression, LearnedRegression, Regression
from . import metal, motion, validation
from .trials import Findings, Trials
from .validation import Rules, measured_units

METHODS: dict[str, type[Solver]] = {"fbp": Fbp, "cgls": Cgls, "tv": Pdhg}
_NETWORKS = Adam, Regression, LearnedRegression, CompactRegression
_AUTOMATIC: tuple[type[Solver], ...] = Learned, CompactLearned, Pdhg, Fista, *_NETWORKS
_OPTIONS = (
    "steps",
    "preset",
    "model",
    "prior",
    "prior_weight",
    "weighted",
    "materials",
    "hann",
    "motion",
    "metal",
)


@dataclass(frozen=True)
class Plan:
    """What made a result, and why."""

    representation: str  # "voxels" or "network"
    solver: str
    prior: str  # "learned", "tv", "materials", "none", or "own" for the user's
    reason: str

    def __str__(self) -> str:
        return f"{self.representation}, solver {self.solver}, prior {self.prior}. {self.reason}"


class Setup(NamedTuple):
    """A plan with all that it comes to. Checkpoints store it."""

    plan: Plan
    image: Any
    recipe: Any
    weighting: Weighting | None
    blur: float = 0.0
    findings: Findings = Findings()
    head_start: tuple[Start, Tensor | None] | None = None  # for the first step, so not stored
    metal: Metal | None = None  # which leaves the `image` the rest of the object

    def start(self, problem: Problem) -> Solver:
        problem = replace(
            problem, grid=self.image.support, weighting=self.weighting, blur=self.blur
        )
        kind = solver_named(self.plan.solver)
        if self.metal:
            problem = metal.without(problem, self.metal, weighted=issubclass(kind, Learned))
        problem = validation.raised(validation.weighted(problem), getattr(self.image, "floor", 0))
        if isinstance(self.image, MovingVoxels):
            problem = motion.under(problem, self.image.motion)
        solver = kind(problem, self.recipe, self.image)
        if self.head_start and isinstance(solver, Learned):
            solver.begin_from(*self.head_start)
        return solver


def make_plan(problem: Problem, learns_curve: bool = False, grid: Grid | None = None) -> Setup:
    """The problem's grid is the one that was asked for, or for a part holds that `grid`.

    Materials may have to learn a curve.
    """
    settings, grid = problem.settings, grid or problem.grid
    if settings.method != "fbp" and not problem.is_part:
        problem = replace(problem, grid=validation.chosen_support(problem))
    (candidates, reason), (solver, needed) = (
        allowed(problem.grid, settings),
        first_that_fits(problem),
    )
    needed.require_within(settings.limit(), settings.torch_device())
    reasons = [reason]
    if solver in (CompactLearned, CompactRegression):
        reasons.append("Only the learned prior can hold so large a volume as whole numbers")
    elif solver is not candidates[0]:
        reasons.append(_gives_way(candidates, solver, problem))
    return set_up(problem, grid, solver, reasons, learns_curve)


def set_up(
    problem: Problem,
    grid: Grid,
    solver: type[Solver],
    reasons: list[str],
    learns_curve: bool = False,
) -> Setup:
    """Held-out views may still prefer total variation to the learned prior on floats."""
    settings = problem.settings
    problem = on_subvoxels(problem)
    floor, findings = 0.0, Findings()
    head_start: tuple[Start, Tensor | None] | None = None
    if settings.automatic:
        problem = measured_units(problem)
    if settings.automatic and solver in (Learned, CompactLearned, Pdhg) and not problem.is_part:
        floor = validation.floor_of(problem)
        problem = validation.raised(problem, floor)
        reasons += ["The line integrals have both signs, so voxels may be negative"] * bool(floor)
    if floor and (settings.motion or settings.metal):
        option = "motion" if settings.motion else "metal"
        raise ValueError(
            f"the line integrals have both signs, and {option} allows no negative voxel"
        )
    dense = None
    if settings.metal:
        dense, reasons = problem.ranks.from_first(
            lambda: (metal.estimate(problem, reasons), reasons)
        )
        problem = measured_units(metal.without(problem, dense, False)) if dense else problem
    if settings.weighted and not floor:
        readings = problem.data if problem.outside is None else problem.data + problem.outside
        problem = replace(
            problem, weighting=Weighting.suiting(readings, problem.units, problem.mask)
        )
        del readings
    if settings.motion:
        found, reasons = problem.ranks.from_first(
            lambda: (motion.estimate(problem, reasons), reasons)
        )
        if found:
            return _moving(problem, grid, found, reasons)
    recipe = solver.suiting(problem)
    starts = solver.prior == "learned" and not problem.overview
    interior = starts and validation.is_interior(problem)
    if starts:
        recipe = replace(recipe, warm=interior or validation.needs_warm_start(problem))
    if learns_curve:
        recipe = replace(recipe, hardening=validation.curve_helps(problem, recipe))
        reasons.append(f"Held-out views {'do' if recipe.hardening else 'do not'} ask for a curve")
    elif solver is Fista and (factor := validation.materials_weight(problem)) != 1:
        recipe = replace(recipe, weights=[factor * weight for weight in recipe.weights])
        reasons.append(f"Held-out views set the prior's weight to {factor:g}")
    elif settings.automatic and (solver is Pdhg or solver.prior == "learned"):
        chosen = _validated(problem, solver, recipe, interior, reasons)
        solver, recipe, problem, findings, head_start = chosen
    if getattr(recipe, "warm", False) and starts:
        reasons.append("The views leave some features open, so it starts from total variation")
    empty: Any = Voxels(grid, problem.grid, problem.units.attenuation, floor=floor)
    prior = "own" if settings.prior_name == "own" else solver.prior
    if solver in _NETWORKS:
        empty = new_field(problem, grid, regression=solver is not Adam)
        prior = prior if prior == "learned" or settings.denoiser or recipe.weight else "none"
    plan = Plan(empty.name, solver.name, prior, ". ".join(filter(None, reasons)) + ".")
    if dense and dense.rest:
        head_start = Layers([dense.rest], problem.grid), None
    return Setup(plan, empty, recipe, problem.weighting, problem.blur, findings, head_start, dense)


def _moving(problem: Problem, grid: Grid, found: motion.Estimated, reasons: list[str]) -> Setup:
    """No slab of a moving object can be tried, so the prior has its usual strength."""
    image = MovingVoxels(grid, problem.grid, problem.units.attenuation, found.motion)
    recipe, prior = Learned.suiting(replace(problem, motion=found.motion)), problem.settings.prior
    if isinstance(prior, LearnedPrior):
        recipe = replace(recipe, strength=recipe.strength * prior.strength)
    reason = ". ".join(filter(None, [*reasons, "The voxels are a template that deforms"])) + "."
    plan, blur = (
        Plan(image.name, Learned.name, Learned.prior, reason),
        box_blur(problem.geometry, problem.grid),
    )
    start = Layers([(found.template, found.grid)], problem.grid)
    return Setup(plan, image, recipe, problem.weighting, blur, Findings(), (start, None))


def allowed(grid: Grid, settings: Settings) -> tuple[list[type[Solver]], str]:
    """The solvers that the options allow, the best first, and which option says so."""
    if not settings.automatic:
        return [METHODS[settings.method]], f'The method "{settings.method}" was asked for'
    if settings.materials:
        return [Fista], "Uniform materials were asked for"
    if settings.motion:
        return [Learned], ""
    # An image gains little, beside the U-Net's layers. LEAP takes only a whole volume.
    compact = grid.ndim == 3 and settings.projector == "native"
    sizes = slice(compact and math.prod(grid.shape) > Rules.most_floats, 1 + compact)
    # Where a step can sample half the voxels, a pass over them all is not wasted on it.
    small = settings.model in (None, "hash") and voxel_count(grid) <= Rules.most_for_adam
    penalised: list[type[Solver]] = [Regression, Adam]
    if settings.denoiser or small or settings.preset == "paper":
        penalised = [Regression if settings.denoiser and settings.preset != "paper" else Adam]
    no_prior = settings.prior == "none" or settings.prior_weight == 0
    own = settings.prior_name == "own"
    for wants_network, what in (
        (settings.preset == "paper", 'The preset "paper"'),
        (isinstance(settings.model, str), f'The model "{settings.model}"'),
        (settings.model is not None, "A model of your own"),
        (settings.method == "inr", 'The method "inr"'),
        (own, "A prior of your own"),
        (no_prior, "No prior"),
    ):
        if wants_network:
            networks: list[type[Solver]] = [LearnedRegression, CompactRegression]
            if no_prior or own or settings.prior == "tv" or settings.preset == "paper":
                networks = penalised
            else:
                networks = networks[sizes] + penalised * (not settings.prior)
            return networks, f"{what} was asked for, which takes a network"
    if settings.prior == "tv":
        return [Pdhg, *penalised], "Total variation was asked for"
    learned: list[type[Solver]] = [Learned, CompactLearned]
    if settings.prior:
        return learned[sizes], "The learned prior was asked for"
    return [*learned[sizes], Pdhg, *penalised], ""


def first_that_fits(problem: Problem) -> tuple[type[Solver], Estimate]:
    """Among the candidates, or else the smallest; with its peak of memory. It reads no data."""
    settings, needs = problem.settings, {}
    for solver in allowed(problem.grid, settings)[0]:
        needs[solver] = peak_of(solver, problem)
        if needs[solver].fits(settings.limit(), settings.torch_device()):
            return solver, needs[solver]
    return min(needs.items(), key=lambda item: item[1].total)


def _gives_way(candidates: list[type[Solver]], solver: type[Solver], problem: Problem) -> str:
    """Warn that the memory costs quality, and return the reason."""
    wanted = [candidates[0], *(c for c in candidates if c.prior == "learned")][-1]
    names = {Pdhg: "The voxels of total variation", Regression: "Regression on a surrogate"}
    needed = format_size(peak_of(wanted, problem).total)
    cause = f"{names.get(wanted, 'The learned prior')} would need {needed} of memory"
    instead = "total variation" + " on a network" * (solver in _NETWORKS)
    instead = "a step for each pass" if wanted is Regression else instead
    advice = "allow more memory, or reconstruct fewer slices at a time"
    warnings.warn(f"{cause}, so this run uses {instead}; {advice}", stacklevel=3)
    return cause


def _validated(
    problem: Problem, solver: type[Solver], recipe: Any, interior: bool, reasons: list[str]
) -> tuple[type[Solver], Any, Problem, Findings, tuple[Start, Tensor] | None]:
    """The learned prior or total variation, at the strength that best predicts held-out views."""
    settings, units, usual = problem.settings, problem.units, Rules.tv_weights[Rules.first_weight]
    if isinstance(settings.prior, LearnedPrior):
        recipe = replace(recipe, strength=recipe.strength * settings.prior.strength)
    if (thin := validation.central_slab(problem)) is None:
        reasons.append("No slab can be validated, so the prior has its usual strength")
        if solver.prior == "learned":  # oblique rays leave a cone open, which coarse tests miss
            recipe = replace(recipe, warm=True)
        if solver is Learned and not recipe.pyramid:
            recipe = replace(recipe, earliest=Rules.earliest_oblique)
        return solver, recipe, problem, Findings(), None
    short = replace(Learned.suiting(problem), warm=getattr(recipe, "warm", False))
    full = replace(short, pyramid=False, steps=settings.steps or PRESETS[settings.preset][0])
    clean = units.noise < Rules.noise_free * units.detail
    # An interior scan's held-out views mostly judge what lies outside the image.
    compares = solver is Learned and not settings.prior and not interior
    short = full if solver is Pdhg or (clean and compares) else short  # TV needs its sub-voxels
    room = replace(thin, settings=settings, share=problem.share)
    roomy = peak_of(Learned, room).fits(settings.limit(), settings.torch_device())
    trials, tried = (
        Trials(
            thin,
            short,
            Learned if roomy or not getattr(solver, "compact", False) else CompactLearned,
        ),
        {},
    )
    if box_blur(problem.geometry, problem.grid):
        problem = replace(problem, blur=trials.choose_blur())
    if compares:
        tried = {"learned": 1.0, "tv": usual}
        bar = Rules.noise_free_bar if clean else Rules.tv_bar
        if trials.brief and trials.ratio(not clean) > bar:  # too brief to go against the default
            short, trials = full, Trials(replace(thin, blur=problem.blur), full)
        ratio = trials.ratio(not clean)
        solver, compared = Learned if ratio <= bar else Pdhg, f"{ratio:.2f} times TV's error"
        reasons.append(f"The learned prior has {compared} on held-out views, and wins up to {bar}")
    if solver is Pdhg:
        weight, recipe = trials.tv_weight(), Pdhg.suiting(problem)
        reasons.append(f"Held-out views set TV's weight to {weight:.2g}")
        found = trials.findings("tv", weight, {"learned": 1.0} if tried else {})
        return solver, replace(recipe, weight=recipe.weight * weight), problem, found, None
    if not isinstance(settings.prior, LearnedPrior):
        strength, cause = trials.understatement(), "The misfit sets"
        if settings.preset != "fast" and problem.grid.ndim == 2:
            # A slab's open faces favour too strong a prior, so only an image is validated.
            validated = _validated_strength(problem, thin, trials, short)
            strength, cause = max((strength, cause), (validated, "Held-out views set"))
        strength **= Rules.network_power if solver in _NETWORKS else 1
        reasons.append(f"{cause} its strength to {strength:.2g}")
        recipe = replace(recipe, strength=recipe.strength * strength)
    sharp = solver is Learned and problem.blur and trials.understatement() > Rules.sharp_misfit
    if sharp and (finer := for_sharp_edges(problem)):
        kept = {"warm": recipe.warm, "strength": recipe.strength}
        problem, recipe = finer, replace(solver.suiting(finer), **kept)
        size = format_size(peak_of(solver, problem).total)
        reasons.append(f"Edges are sharper than voxels, so it takes sub-voxels, and {size}")
    found = trials.findings("learned", 1.0, {"tv": usual} if tried else {})
    same = thin.grid == problem.grid and thin.geometry.num_views == problem.geometry.num_views
    return solver, recipe, problem, found, trials.head_start(recipe.strength) if same else None


def _validated_strength(problem: Problem, thin: Problem, trials: Trials, recipe: Any) -> float:
    strength = trials.strength()
    if not problem.weighting:
        return strength
    # With weights the held-out views favour the bright rays along edges, and so too weak a prior.
    # Their verdict counts as far as the noise is the photons'.
    plain = Trials(replace(thin, weighting=None, blur=problem.blur), recipe)
    return strength * (plain.strength() / strength) ** (1 - problem.weighting.darkness)


def on_subvoxels(problem: Problem) -> Problem:
    """On the CPU, LEAP takes voxels of only 0.5 to 2 pixels."""
    divides = problem.settings.automatic and problem.settings.projector == "native"
    most = Rules.subvoxels[problem.settings.preset] * divides * problem.share
    return replace(problem, grid=subdivided(problem.grid, problem.geometry, int(most)))


def for_sharp_edges(problem: Problem) -> Problem | None:
    """On the sub-voxels of the preset "best", where few views keep them cheap and they fit."""
    settings, grid, views = problem.settings, problem.grid, problem.geometry.num_views
    if settings.preset != "default" or settings.projector != "native" or problem.share < 1:
        return None
    finer = replace(
        problem, grid=subdivided(grid, problem.geometry, Rules.subvoxels["best"]), blur=0.0
    )
    helps = box_blur(problem.geometry, grid) and not box_blur(problem.geometry, finer.grid)
    if not helps or Rules.sparse * views > max(grid.shape[-2:]):
        return None
    fits = peak_of(Learned, finer).fits(settings.limit(), settings.torch_device())
    return finer if fits and math.prod(finer.grid.shape) <= Rules.most_floats else None


def peak_of(solver: type[Solver], problem: Problem) -> Estimate:
    settings, fine, data = problem.settings, on_subvoxels(problem), 4 * problem.data.numel()
    projections, *others = solver.memory(fine, data, 4 * math.prod(fine.grid.shape))
    projections += data // 4 * (problem.mask is not None and problem.mask.stride(0) > 0)
    blurs = settings.automatic and solver in (Learned, Pdhg, LearnedRegression)
    projections += data * (blurs and problem.lent and problem.on_device)
    # The weights, and the data with them and without its bias; the calibrated data.
    peak = projections + data * (3 * settings.weighted + bool(settings.calibrate)), *others
    peak = peak[0] + data * (settings.weighted and problem.is_part), *peak[1:]
    if settings.uncertainty:  # the scan and the result stay, beside a sum and a half's own volume
        peak = peak[0] + data, peak[1], peak[2] + 16 * math.prod(fine.grid.shape), peak[3]
    if settings.motion:  # the frames of a step, with where they read and their gradients
        voxels = math.prod(fine.grid.shape)
        frames = 4 * 38 * max(voxels, min(AT_ONCE, RegistrationRecipe.batch * voxels))
        peak = peak[0] + data, peak[1], peak[2], max(peak[3], frames)
    if settings.metal:  # the data without it, and their weights; the first image, on floats
        peak = peak[0] + 2 * data, *peak[1:]
        peak = max(peak, metal.working_bytes(fine), key=sum)
    if settings.calibrate:
        peak = max(peak, working_bytes(problem.geometry, problem.grid), key=sum)
    return Estimate(runtime_bytes(settings.torch_device()), *peak)


def solver_named(name: str) -> type[Solver]:
    for solver in *METHODS.values(), *_AUTOMATIC:
        if solver.name == name:
            return solver
    raise ValueError(f"the checkpoint is of the unknown solver {name!r}; upgrade inrgrad")


def checked(settings: Settings) -> Settings:
    """Raise unless the method has a use for every option that is set."""
    method = checks.choice("method", settings.method, ("auto", "inr", *METHODS))
    checked_hann(settings.hann)
    taken = set(_OPTIONS) - {"hann"} if settings.automatic else METHODS[method].options
    unused = (name for name in _OPTIONS if name not in taken)
    settings.refuse(f"the method {method!r} has no use for {{}}", *unused)
    if settings.prior_weight == 0 and method == "tv":
        raise ValueError('the method "tv" needs a prior_weight above 0; "cgls" has no prior')
    return settings
