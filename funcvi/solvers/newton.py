"""The semismooth Newton, or primal-dual active set, method for bounds.

It works with A as a functional, and with the bounds node by node, so it needs neither the Riesz
map nor the metric projection. A free boundary moves one cell in each step; starting from the
solution on a coarser mesh leaves only a few cells to go.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from funcvi.problems.problem import Problem, require_problem
from funcvi.runs.run import BreakdownError, Method, Run, State
from funcvi.sets.base import ProjectionError, is_builtin
from funcvi.sets.box import Box
from funcvi.sets.complementarity import BoundedSystem
from spaces.checks import EPSILON, Array
from spaces.functions import FunctionSpace

_SWEEPS = 3
_HALVINGS = 30
_COARSE_STEPS = 100


def obstacle_to(problem: Problem) -> str | None:
    """Why Newton's method cannot solve this problem, if it cannot."""
    constraint = problem.constraint
    if not problem.checked_operator._has_jacobian:
        return "an operator with a Jacobian, such as a WeakForm"
    if constraint is not None and not (isinstance(constraint, Box) and is_builtin(constraint)):
        return f"a Box or no constraint, not a {type(constraint).__name__}"
    return None if problem.fixed_point is None else "a problem without a fixed_point map"


class _Level:
    """Newton's method on one mesh."""

    lower: Array
    upper: Array

    def __init__(self, problem: Problem) -> None:
        self._problem, self._operator, self._space = (
            problem,
            problem.checked_operator,
            problem.space,
        )
        box, unbounded = problem.constraint, np.full(problem.space.dim, np.inf)
        self.lower, self.upper = (
            (box.lower, box.upper) if isinstance(box, Box) else (-unbounded, unbounded)
        )
        self.evaluations = 0
        self.diagonal = np.ones(problem.space.dim)

    def force(self, x: Array) -> Array:
        self.evaluations += 1
        return self._operator.force(x)

    def unbalanced(self, x: Array, force: Array) -> Array:
        """The part of the force that no bound takes up."""
        held = np.where(force > 0, x <= self.lower, x >= self.upper)
        return np.where(held & np.isfinite(force), 0.0, force)

    def from_coarser(self) -> Array | None:
        """The coarser problem's solution on this mesh, with its contact set kept in contact."""
        coarser, space = self._problem.coarser, self._space
        if coarser is None:
            return None
        problem = require_problem(coarser() if callable(coarser) else coarser, "coarser")
        coarse = problem.space
        if not (isinstance(coarse, FunctionSpace) and isinstance(space, FunctionSpace)):
            raise ValueError("coarser needs spaces of functions on a mesh")
        if coarse.dim >= space.dim or obstacle_to(problem):
            raise ValueError("coarser must give the same kind of problem with fewer unknowns")
        level = _Level(problem)
        y = level.solution()
        if space.elements.nodes is None:
            return coarse.transfer(y, space)
        probe, zero = (
            coarse.elements.probe(space.nodes, extrapolate=True),
            coarse.with_boundary(0 * y),
        )
        x = probe @ coarse.with_boundary(y)
        for bound, coarse_bound in ((self.lower, level.lower), (self.upper, level.upper)):
            touching = probe @ (coarse.with_boundary(1.0 * (y == coarse_bound)) - zero)
            x = np.where((np.abs(touching - 1) < 1e-9) & np.isfinite(bound), bound, x)
        return np.asarray(x)

    def solution(self) -> Array:
        """As far as a finer level needs it."""
        x = self.from_coarser()
        if x is None:
            x = self._space.as_element(self._problem._start, "start")
        for count, (following, _) in enumerate(self.steps(x, math.inf)):
            x = following
            if count == _COARSE_STEPS:
                break
        return x

    def steps(self, x: Array, enough: float) -> Iterator[tuple[Array, Array]]:
        """Feasible iterates with their forces, until no step helps any more."""
        x = np.clip(x, self.lower, self.upper)
        force = self.force(x)
        while np.isfinite(force).all():
            matrix = self._operator._jacobian(x)
            system, self.diagonal = (
                BoundedSystem(matrix, self.lower, self.upper),
                np.abs(matrix.diagonal()),
            )
            rhs = matrix @ x - force
            start = system.smoothed(rhs, x, _SWEEPS)
            if self._operator.is_affine:
                yield from ((y, self.force(y)) for y in system.steps(rhs, start, enough))
                return
            target = system.solve(rhs, start)
            if (
                np.abs(target - x).max()
                <= (1e-6 if enough == math.inf else 16 * EPSILON) * np.abs(x).max()
            ):
                yield target, self.force(target)
                return
            damped = self._damped(x, force, target)
            if damped is None:
                break
            x, force = damped
            yield damped
        yield x, force

    def _damped(self, x: Array, force: Array, target: Array) -> tuple[Array, Array] | None:
        scales = np.maximum(self.diagonal, EPSILON * self.diagonal.max())

        def merit(y: Array, value: Array) -> float:
            return float(
                np.sum(scales * np.clip(value / scales, y - self.upper, y - self.lower) ** 2)
            )

        before = merit(x, force)
        for halvings in range(_HALVINGS):
            y = x + (target - x) * 0.5**halvings if halvings else target
            value = self.force(y)
            if merit(y, value) < (1 - 1e-4 * 0.5**halvings) * before:
                return y, value
        return None


def newton_states(run: Run) -> Iterator[State]:
    """Newton's iterates, until no step helps any more."""
    level, space = _Level(run.problem), run.space
    gram, below_gram = space.gram_diagonals

    def bound(force: Array, x: Array) -> float:
        """At least the norm of the unbalanced force, which in turn bounds the residual."""
        rest = level.unbalanced(x, force)
        return math.sqrt(np.sum(rest * rest / below_gram))

    enough = 0.5 * run.tol * math.sqrt(below_gram.min())
    try:
        start = np.clip(run.start, level.lower, level.upper)
        # A start that is a solution but for rounding needs no help from coarser meshes.
        is_near = start.any() and bound(level.force(start), start) < 1e-6 * bound(
            level.force(0 * start), start
        )
        nested = None if is_near else level.from_coarser()
        for x, force in level.steps(start if nested is None else nested, enough):
            run.evaluations, level.evaluations = run.evaluations + level.evaluations, 0
            slopes = level.diagonal / gram
            slope = float(np.median(slopes)) or 1.0
            slopes[slopes == 0] = slope
            size = math.sqrt(np.sum(below_gram * x * x))
            reaction = force - level.unbalanced(x, force)
            contact = (x <= level.lower) | (x >= level.upper)
            yield State(
                x,
                1 / slope,
                bound(force, x),
                x,
                _proof=(bound(force / slopes, x), size),
                _reactions=(reaction, contact),
            )
    except (np.linalg.LinAlgError, ProjectionError) as error:
        raise BreakdownError("failed", f"a Newton step failed: {error}") from None


class Newton(Method):
    name = "newton"
    source = "Hintermüller, Ito and Kunisch (2002), with nested iteration"
    assumptions = "bounds or no constraint; a positive definite Jacobian"
    limit = "some solution"
    proven = "no parameters"

    def require_suitable(self, problem: Problem) -> None:
        if missing := obstacle_to(problem):
            raise ValueError(f"method 'newton' needs {missing}; 'auto' solves any problem")

    def states(self, run: Run) -> Iterator[State]:
        for state in newton_states(run):
            yield state
        yield from at_rest(run, state)


def is_settled(run: Run, last: State) -> bool:
    """Whether Newton's method ended because only rounding is left of the forces."""
    operator = run.problem.checked_operator
    assert last._reactions is not None
    rest, load = operator.force(last.x) - last._reactions[0], operator.force(0 * last.x)
    run.evaluations += 2
    return bool(
        np.abs(rest).max() <= 1e-4 * max(np.abs(load).max(), np.abs(last._reactions[0]).max())
    )


def at_rest(run: Run, last: State) -> Iterator[State]:
    """The final iterate for ever, with its defect measured rather than bounded."""
    assert last._reactions is not None
    defect = run.space.riesz(run.problem.checked_operator.force(last.x) - last._reactions[0])
    run.evaluations += 1
    residual = run.space.norm(defect)
    while True:
        yield State(last.x, last.step, residual, last.x, _reactions=last._reactions)
