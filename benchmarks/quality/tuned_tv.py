"""FBP, CGLS at its best step, and TV at its best weight, on the cases of `benchmarks.cases`.

The step and the weight are chosen against the reference, which no user has. So these are upper
bounds on what the methods give in practice. Results are kept in results/baselines/.
"""

import contextlib
import sys
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import report
from benchmarks.cases import CASES, Case
from benchmarks.quality.sparse_cases import NOISE_FREE
from benchmarks.solving import problem_of
from inrgrad import Projector, cgls, fbp
from inrgrad.geometry.extent import window_of
from inrgrad.reconstruction.validation import chosen_support
from inrgrad.solvers.pdhg import Pdhg

_CGLS_STEPS = 200
_TV_STEPS = 2000
_RATIO = 2.0  # between the weights of the sweep
_REACH = 12  # the most weights to try on one side of the default
_NEGLIGIBLE = 0.005  # dB
_SPARSE_FIRST = -2  # the power of `_RATIO` to start from, since a weight costs minutes at 256³
# With neither noise nor an error of the model, no weight is best: the error falls with it until
# the stopping rule sets the score. So one small weight stands in, and gives a lower bound.
_NOISE_FREE_WEIGHT, _NOISE_FREE_STEPS = 2.0**-10, 200


@dataclass(frozen=True)
class Result:
    volume: Tensor  # on the case's grid
    mse: float
    psnr: float
    held_out: float | None  # the relative error on unseen views
    steps: int = 0
    weight: float | None = None  # of TV, as a multiple of the default


def baselines(name: str, output: Path = Path("results")) -> dict[str, Result]:
    """The results "fbp", "cgls", "tv" (default weight) and "tuned tv" of `CASES[name]`.

    They are computed once, and again if the case has changed. After a change to a method, delete
    the files.
    """
    case, path = CASES[name](), output / "baselines" / f"{name}.pt"
    stored = _load(path, case)
    return _save(path, case, solve(case)) if stored is None else stored


def sparse_baseline(name: str, case: Case, output: Path, *, search: bool) -> Result | None:
    """Tuned TV on a scan of `sparse_cases`: the kept result, or else with `search` a new one."""
    path = output / "baselines" / f"sparse-{name}-{case.grid.shape[0]}.pt"
    results = _load(path, case)
    if results is None and search:
        problem = _Problem(case)
        if name in NOISE_FREE:
            best = problem.nearly_exact_fit()
        else:
            best = min(problem.sweep(_SPARSE_FIRST).values(), key=lambda result: result.mse)
        results = _save(path, case, {"tuned tv": best})
    return results["tuned tv"] if results else None


def _load(path: Path, case: Case) -> dict[str, Result] | None:
    if not path.exists() or (stored := torch.load(path))["key"] != case.fingerprint():
        return None
    return {method: Result(**fields) for method, fields in stored["results"].items()}


def _save(path: Path, case: Case, results: dict[str, Result]) -> dict[str, Result]:
    path.parent.mkdir(parents=True, exist_ok=True)
    fields = {method: asdict(result) for method, result in results.items()}
    torch.save({"key": case.fingerprint(), "results": fields}, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)
    return results


def solve(case: Case) -> dict[str, Result]:
    problem = _Problem(case)
    sweep = problem.sweep()
    tuned = min(sweep.values(), key=lambda result: result.mse)
    return {"fbp": problem.fbp(), "cgls": problem.best_cgls(), "tv": sweep[0], "tuned tv": tuned}


class _Problem:
    """A case on the grid that `reconstruct` would use: one that holds all that the rays meet."""

    def __init__(self, case: Case) -> None:
        self.case, self.y = case, case.scan.projections
        self.A = Projector(case.scan.geometry, chosen_support(problem_of(case.scan, case.grid)))
        self.window = window_of(case.grid, self.A.grid)

    def result(self, x: Tensor, steps: int = 0, weight: float | None = None) -> Result:
        volume = x[self.window] * self.case.grid.mask()
        score, held_out = self.case.score(volume), self.case.held_out_error(x, self.A.grid)
        return Result(volume, score.mse, score.psnr, held_out, steps, weight)

    def fbp(self) -> Result:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the views leave")  # the limited-angle case
            return self.result(fbp(self.y, self.A))

    def best_cgls(self) -> Result:
        errors, best = [], torch.zeros(self.A.grid.shape)

        def keep(x: Tensor, _: float) -> None:
            errors.append(self.case.score(x[self.window]).mse)
            if errors[-1] == min(errors):
                best.copy_(x)
            elif len(errors) > errors.index(min(errors)) + 5:
                raise _PastTheBest

        with contextlib.suppress(_PastTheBest):
            cgls(self.y, self.A, _CGLS_STEPS, callback=keep)
        return self.result(best, errors.index(min(errors)) + 1)

    def sweep(self, first: float = 0) -> dict[float, Result]:
        """By power of `_RATIO`, until the best has a worse one on each side, and then between them.

        The power `first` starts from 0, and each other goes on from the one before.
        """
        solver = self._solver(_TV_STEPS)
        unit = solver.strength
        tried = {first: self._converged(solver, unit, first)}
        while True:
            best = min(tried, key=lambda power: tried[power].mse)
            untried = [power for power in (best + 1, best - 1) if power not in tried]
            if not untried:
                break
            if abs(untried[0]) > _REACH:
                raise RuntimeError(f"the error still falls at weight {_RATIO**best:g}")
            tried[untried[0]] = self._converged(solver, unit, untried[0])
        low, middle, high = (tried[best + side].psnr for side in (-1, 0, 1))
        shift = (high - low) / (2 * (2 * middle - low - high))  # to the top of their parabola
        if shift * (high - low) / 4 > _NEGLIGIBLE:
            tried[best + shift] = self._converged(solver, unit, best + shift)
        return tried

    def nearly_exact_fit(self) -> Result:
        solver = self._solver(_NOISE_FREE_STEPS, prior_weight=_NOISE_FREE_WEIGHT)
        return self.result(solver.solve(), len(solver.losses), _NOISE_FREE_WEIGHT)

    def _solver(self, steps: int, **options: float) -> Pdhg:
        problem = problem_of(self.case.scan, self.A.grid, method="tv", steps=steps, **options)
        return Pdhg(problem, Pdhg.suiting(problem))

    def _converged(self, solver: Pdhg, unit: float, power: float) -> Result:
        weight = _RATIO**power
        solver.strength, solver.long = weight * unit, solver.stride > 1
        solver.losses, solver.since, solver.converged = [], 0, False
        x, steps = solver.solve(), len(solver.losses)
        if steps == _TV_STEPS:
            raise RuntimeError(f"TV has not converged in {steps} steps at weight {weight:g}")
        result = self.result(x, steps, weight)
        print(f"  weight {weight:.3g}: {result.psnr:.2f} dB in {steps} steps", file=sys.stderr)
        return result


class _PastTheBest(Exception):
    pass


def _figures(result: Result) -> dict[str, float | None]:
    held_out = None if result.held_out is None else 100 * result.held_out
    scores = {"MSE (1/mm²)": result.mse, "PSNR (dB)": f"{result.psnr:.2f}", "unseen (%)": held_out}
    return scores | {"steps": result.steps or None, "weight": result.weight}


def main(argv: list[str] | None = None) -> None:
    arguments = report.parser(__doc__, cases=CASES).parse_args(argv)
    table = report.Report("tuned_tv", arguments)
    for name in arguments.cases:
        for method, result in baselines(name, arguments.output).items():
            table.add({"case": name, "method": method} | _figures(result))
    table.finish()


if __name__ == "__main__":
    main()
