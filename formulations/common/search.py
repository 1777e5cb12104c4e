"""How a formulation gets its programs solved: by which solver, from how many starts, on how many processes."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.common.accelerators import add_time, timed
from mpecdemand.model.model import Model
from mpecdemand.runtime.parallel import run_all

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# How often a solve is resumed from a saddle, and how far from it, in units of the variables' scales.
MOST_SADDLES, SADDLE_STEP = 3, 0.3


class Solves(Protocol):
    """All that a formulation knows of a solver."""

    def solve(self, program: Program) -> Solution:
        """Solve a program."""
        ...


@dataclass(frozen=True)
class Best:
    """The best solution of a multistart, and where each start ended."""

    solution: Solution
    optima: pd.DataFrame

    def joined(self, later: "Best") -> "Best":
        """Add further starts. Their solution is taken only if it is better by more than rounding."""
        optima = pd.concat([self.optima, later.optima], ignore_index=True).rename_axis("start")
        (failed, objective), theirs = rank(self.solution), rank(later.solution)
        is_better = theirs < (failed, objective * (1 - 1e-9 * np.sign(objective)))
        return Best(later.solution if is_better else self.solution, optima)

    @property
    def notes(self) -> list[str]:
        """What the user should know about disagreement between the starts."""
        objectives = np.sort(self.optima.objective[self.optima.converged].to_numpy())
        distinct = 1 + int(np.sum(np.diff(objectives) > 1e-6 * np.maximum(1, np.abs(objectives[1:]))))
        notes = []
        if distinct > 1:
            notes.append(
                f"The starts disagree: they reached {distinct} local optima, with objectives from {objectives[0]:.6g} "
                f"to {objectives[-1]:.6g}. The best is reported; `optima` lists them all."
            )
        return notes + failed_start_notes(self)


def failed_start_notes(best: Best) -> list[str]:
    """Say how many of several starts did not converge, if any."""
    count = len(best.optima)
    failed = count - int(best.optima.converged.sum())
    return [f"{failed} of {count} starts did not converge to a minimum."] if count > 1 and failed else []


@dataclass(frozen=True)
class Search:
    """The settings of `fit`, as a formulation's `estimate` receives them, and the ways to solve under them.

    Attributes:
        solver: The solver that was passed.
        starts: How many starts `best` tries.
        seed: Seeds everything random.
        jobs: Processes for independent solves, or -1 for every core.
        accelerate: Whether specialised methods may supply starts and run repeated solves.
    """

    solver: Solves
    starts: int = 1
    seed: int = 0
    jobs: int = -1
    accelerate: bool = True

    def solve(self, program: Program) -> Solution:
        """Solve one program from its own start. If that ends at a saddle, solve again from a lower point near it."""
        solution = self.solver.solve(program)
        for _ in range(MOST_SADDLES):
            if not solution._descent:
                break
            again = copy.copy(program)
            again.start_multipliers = None
            again.start_at({name: solution[name] + SADDLE_STEP * step for name, step in solution._descent.items()})
            if not (lower := self.solver.solve(again)).evidence.is_stationary or lower.objective >= solution.objective:
                break
            solution = lower
        return solution

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item], title: str) -> list[Answer]:
        """Return `function(item)` for each item, from other processes when that pays. All of them must pickle."""
        answers = []
        for answer, seconds in run_all(partial(timed, function), items, self.jobs, title):
            add_time(seconds)
            answers.append(answer)
        return answers

    def best(self, build: Callable[[Model], Program], model: Model) -> Best:
        """Solve `build(model)` from the model's own start, and from `starts` - 1 random ones.

        Returns:
            The best `solution`, and a table of the `optima` that the starts reached.
        """
        return self.best_of(build, model, [model.theta.start, *self.random_starts(model, self.starts - 1)])

    def best_of(self, build: Callable[[Model], Program], model: Model, thetas: list[np.ndarray]) -> Best:
        """Solve `build(model)` from each of these values of theta."""
        task = partial(self._solve_from, build, model)
        solutions = self.map(task, thetas, "Starts") if len(thetas) > 1 else [task(thetas[0])]
        ends = [solution.arrays.get("theta", theta) for solution, theta in zip(solutions, thetas, strict=True)]
        optima = pd.DataFrame(np.array(ends), columns=list(model.theta.names)).rename_axis("start")
        optima.insert(0, "objective", [solution.objective for solution in solutions])
        optima.insert(1, "converged", [solution.converged for solution in solutions])
        return Best(min(solutions, key=rank), optima)

    def random_starts(self, model: Model, count: int) -> list[np.ndarray]:
        """Draw values of theta around the model's start, within its bounds."""
        theta, generator = model.theta, np.random.default_rng(self.seed)
        reach = np.maximum(np.abs(theta.start), 2 * theta.scale)
        low, high = np.maximum(theta.start - reach, theta.lower), np.minimum(theta.start + reach, theta.upper)
        return [generator.uniform(low, high) for _ in range(count if theta.free.any() else 0)]

    def single(self) -> "Search":
        """Return these settings for use inside a task: one start, and no further processes."""
        return replace(self, starts=1, jobs=1)

    def _solve_from(self, build: Callable[[Model], Program], model: Model, theta: np.ndarray) -> Solution:
        return self.solve(build(model.starting_at_theta(theta)))


def rank(solution: Solution) -> tuple[bool, float]:
    """Return the key that sorts solutions from best to worst."""
    return not solution.converged, np.inf if np.isnan(solution.objective) else solution.objective
