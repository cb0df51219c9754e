"""The default method."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from funcvi.runs.run import BreakdownError, Method, Run, State
from funcvi.solvers.anderson import MEMORY, Anderson
from funcvi.solvers.moves import inverse_slope
from funcvi.solvers.newton import at_rest, is_settled, newton_states, obstacle_to
from spaces.checks import Array, whole
from spaces.memory import require_memory


def single_operator(run: Run, x: Array) -> tuple[Callable[[Array], Array], float]:
    """A + κ(I − T) and κ, which is A's slope near x; just A if there is no map T.

    If some solution for A is a fixed point of a demicontractive T, then those common points are
    exactly the solutions for this operator.
    """
    if run.problem.fixed_point is None:
        return run.evaluate, 0.0
    space, weight = run.space, 1 / inverse_slope(run, run.evaluate, x, run.evaluate(x))

    def penalized(y: Array) -> Array:
        return space.combine(weight, y - run.fixed_point(y), 1.0, run.evaluate(y))

    return penalized, weight


def accelerated_states(run: Run, x: Array, memory: int) -> Iterator[State]:
    space = run.space
    require_memory((3 * memory + 16.0) * space.dim, f"the default method with memory={memory}")
    operator, weight = single_operator(run, x)
    for point in Anderson(run, operator, memory).points(x):
        off = (1 + weight) * space.distance(point.x, run.fixed_point(point.x)) if weight else 0.0
        yield State(point.x, point.step, point.size + off, point.x)


class Auto(Method):
    name = "auto"
    source = "Anderson (1965), safeguarded by He's (1997) projection and contraction"
    assumptions = "pseudomonotone, uniformly continuous on bounded sets; T demicontractive"
    limit = "some solution"
    proven = "memory ≥ 1"
    _takes_fixed_point = True

    def __init__(self, *, memory: int = MEMORY) -> None:
        self._memory = whole(memory, "memory")

    def states(self, run: Run) -> Iterator[State]:
        if obstacle_to(run.problem):
            return accelerated_states(run, run.project(run.start), self._memory)
        return self._newton_first(run)

    def _newton_first(self, run: Run) -> Iterator[State]:
        """Acceleration takes over where Newton's method fails, as on a singular Jacobian."""
        last = None
        with contextlib.suppress(BreakdownError):
            for last in newton_states(run):
                yield last
            if last is not None and is_settled(run, last):
                yield from at_rest(run, last)
        yield from accelerated_states(run, run.project(run.start), self._memory)
