"""Solvers that a benchmark or a test steps by itself."""

from dataclasses import replace
from typing import Any

from inrgrad import Grid, Scan
from inrgrad.problem.problem import Problem
from inrgrad.problem.settings import Settings
from inrgrad.reconstruction.plan import checked, make_plan
from inrgrad.reconstruction.result import Reconstruction
from inrgrad.solvers.base import Solver


def problem_of(scan: Scan, grid: Grid, **options: Any) -> Problem:
    """`options` are those of `reconstruct`. The device is the CPU unless they name another."""
    settings = checked(Settings(**{"device": "cpu"} | options))
    return Problem(scan.geometry, scan.projections, grid, settings)


def started(problem: Problem, **changes: Any) -> Solver:
    """That of the plan, with these changes to its recipe."""
    setup = make_plan(problem)
    return setup._replace(recipe=replace(setup.recipe, **changes)).start(problem)


def result_of(solver: Solver) -> Reconstruction:
    """The run so far."""
    solver.show()
    return Reconstruction(solver.image, solver.losses)


def finished(solver: Solver) -> Reconstruction:
    while not solver.finished:
        solver.step()
    return result_of(solver)


def made_by(result: Reconstruction) -> str:
    """For a table or a title."""
    return f"{result.plan.representation}, {result.plan.prior}"
