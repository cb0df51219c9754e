"""The statement of a variational inequality."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funcvi.operators.base import as_operator
from funcvi.sets.base import Projectable, projection_onto
from spaces import Space
from spaces.checks import Array, number
from spaces.space import ElementLike, require_space


class Problem:
    """Find x in ``constraint`` with ⟨operator(x), y − x⟩ ≥ 0 for every y in it.

    Without a constraint that is the equation operator(x) = 0.

    - ``fixed_point``: a map T whose fixed points the solution must also be among.
    - ``lipschitz``: the operator's Lipschitz constant, for fixed-step methods alone.
    - ``solution``: the exact one, where it is known, for measuring errors.
    - ``start``: where runs begin that are given no ``x0``.
    - ``coarser``: the same problem on a coarser mesh, or a function that makes it. Newton's
      method starts from its solution.
    """

    def __init__(
        self,
        space: Space,
        operator: Callable[[Array], Any],
        constraint: Projectable | None = None,
        *,
        fixed_point: Callable[[Array], Any] | None = None,
        lipschitz: float | None = None,
        solution: ElementLike | None = None,
        start: ElementLike = 0.0,
        coarser: Problem | Callable[[], Problem] | None = None,
    ) -> None:
        require_space(space)
        self._space, self._given = space, (operator, constraint, fixed_point, solution)
        self.checked_operator = as_operator(space, operator, "operator")
        self.projection = (
            _unchanged if constraint is None else projection_onto(space, constraint, "constraint")
        )
        self.checked_map = (
            None if fixed_point is None else as_operator(space, fixed_point, "fixed_point")
        )
        self._lipschitz = None if lipschitz is None else number(lipschitz, "lipschitz", above=0)
        if not (coarser is None or callable(coarser)):
            require_problem(coarser, "coarser")
        self._start, self.coarser = start, coarser
        if not callable(start) and not np.isscalar(start):
            self._start = space.as_element(start, "start")
        if solution is not None and not callable(solution):
            self.solution_element  # noqa: B018 (refuses a wrong shape now, not after a solve)

    @property
    def space(self) -> Space:
        return self._space

    @property
    def operator(self) -> Callable[[Array], Any]:
        return self._given[0]

    @property
    def constraint(self) -> Projectable | None:
        return self._given[1]

    @property
    def fixed_point(self) -> Callable[[Array], Any] | None:
        return self._given[2]

    @property
    def solution(self) -> ElementLike | None:
        return self._given[3]

    @property
    def lipschitz(self) -> float | None:
        return self._lipschitz

    def residual(self, x: ArrayLike) -> float:
        """‖x − P(x − Ax)‖, plus ‖x − Tx‖ if there is a fixed-point map."""
        space = self._space
        point = space.as_element(x, "x")
        projected = self.projection(
            space.combine(1.0, point, -1.0, self.checked_operator.apply(point))
        )
        off = (
            0.0
            if self.checked_map is None
            else space.distance(point, self.checked_map.apply(point))
        )
        return space.distance(point, projected) + off

    def __repr__(self) -> str:
        constraint = "no constraint" if self.constraint is None else type(self.constraint).__name__
        return f"{type(self).__name__}({self._space!r}, {constraint})"

    def start_element(self, x0: ElementLike | None) -> Array:
        return self._space.as_element(self._start if x0 is None else x0, "x0")

    @cached_property
    def solution_element(self) -> Array | None:
        return None if self.solution is None else self._space.as_element(self.solution, "solution")


def _unchanged(x: Array) -> Array:
    return x


def require_problem(problem: object, name: str = "problem") -> Problem:
    if not isinstance(problem, Problem):
        hint = "; call it with a resolution first" if callable(problem) else ""
        raise TypeError(f"{name} must be a Problem, not {type(problem).__name__}{hint}")
    return problem
