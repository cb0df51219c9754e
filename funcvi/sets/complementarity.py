"""Sparse linear complementarity problems with bounds, by the primal-dual active set method."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np
from scipy import sparse

from funcvi.sets.base import ProjectionError
from spaces.checks import EPSILON, Array, Mask, Sparse
from spaces.linear.sparse import LinearSolver

#: Steps after which the start counts as poor: a free boundary moves one cell in each.
_PATIENCE = 10
_INTERIOR_STEPS = 50
_MOST_STEPS = 2000
_ROUGH = 1e-3


class BoundedSystem:
    """Finds x between the bounds where Mx − b is ≥ 0 at the lower, ≤ 0 at the upper, else 0.

    M is positive definite and need not be symmetric. A poor start is replaced by the result of
    an interior-point run, and a repeated active set switches to Murty's least-index rule, which
    cannot cycle.
    """

    def __init__(
        self,
        matrix: Sparse,
        lower: Array,
        upper: Array,
        solver_for: Callable[[Sparse], LinearSolver] = LinearSolver,
    ) -> None:
        self.matrix, self.lower, self.upper = sparse.csr_array(matrix), lower, upper
        self._diagonal = np.maximum(np.abs(self.matrix.diagonal()), 1e-300)
        self._solver_for = solver_for
        self._latest: tuple[Mask, LinearSolver] | None = None
        self._lender: tuple[Mask, LinearSolver] | None = None

    def solve(self, rhs: Array, start: Array) -> Array:
        for x in self.steps(rhs, start):
            start = x
        return start

    def smoothed(self, rhs: Array, x: Array, sweeps: int) -> Array:
        """``x`` after projected Jacobi sweeps, damped so that they cannot diverge."""
        damping = 1.5 / np.maximum(abs(self.matrix).sum(axis=1), self._diagonal)
        for _ in range(sweeps):
            x = np.clip(x - damping * (self.matrix @ x - rhs), self.lower, self.upper)
        return x

    def steps(self, rhs: Array, x: Array, enough: float = 0.0) -> Iterator[Array]:
        """A feasible iterate for each active set. The last one is the solution.

        Iterative solves pause at a residual of ``enough``, and go on to rounding only if another
        iterate is asked for. If it is infinite, they stay rough.
        """
        trial = x - (self.matrix @ x - rhs) / self._diagonal
        pinned = self.lower == self.upper
        at_lower = (trial <= self.lower) | pinned
        at_upper = (trial >= self.upper) & ~at_lower
        seen: set[int] = set()
        fewest, one_at_a_time = x.size + 1, False
        for count in range(_MOST_STEPS):
            if count == _PATIENCE:
                x = yield from self._interior_steps(rhs, x, at_lower, at_upper)
                seen, fewest, one_at_a_time = set(), x.size + 1, False
            # An iterative solve is finished only once the active set looks right.
            stages = [(_ROUGH, 0.0)] * (count < _PATIENCE) + [
                (1e-13, enough if enough < math.inf else 0.0)
            ]
            for rtol, atol in stages:
                x = self._solve_free(rhs, x, at_lower, at_upper, rtol, atol)
                flip_lower, flip_upper = self._misplaced(rhs, x, at_lower, at_upper)
                wrong = np.flatnonzero((flip_lower & ~pinned) | flip_upper)
                is_exact = self._latest is not None and self._latest[1].is_direct
                if wrong.size or is_exact or enough == math.inf:
                    break
            yield np.clip(x, self.lower, self.upper)
            if wrong.size == 0:
                if is_exact or enough in (0, math.inf):
                    return
                enough = 0.0
            key = hash((at_lower.tobytes(), at_upper.tobytes()))
            one_at_a_time = wrong.size >= fewest and (one_at_a_time or key in seen)
            fewest = min(fewest, wrong.size)
            seen.add(key)
            chosen = wrong[:1] if one_at_a_time else wrong
            at_lower[chosen] ^= flip_lower[chosen]
            at_upper[chosen] ^= flip_upper[chosen]
        raise ProjectionError("the active set did not settle: is the matrix positive definite?")

    def _misplaced(self, rhs: Array, x: Array, at_lower: Mask, at_upper: Mask) -> tuple[Mask, Mask]:
        """Where a bound pulls instead of pushing, or is violated, by more than rounding."""
        pull, slack = (self.matrix @ x - rhs) / self._diagonal, 16 * EPSILON * np.abs(x).max()
        return (
            np.where(at_lower, pull < -slack, x < self.lower - slack),
            np.where(at_upper, pull > slack, x > self.upper + slack),
        )

    def _solve_free(
        self, rhs: Array, x: Array, at_lower: Mask, at_upper: Mask, rtol: float, atol: float
    ) -> Array:
        free = ~(at_lower | at_upper)
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], free):
            latest = self._latest = free, self._solver_on(free)
        held = np.where(at_lower, self.lower, np.where(at_upper, self.upper, 0.0))
        held[free] = latest[1]((rhs - self.matrix @ held)[free], x[free], rtol=rtol, atol=atol)
        return held

    def _solver_on(self, free: Mask) -> LinearSolver:
        solver, lender = self._solver_for(self.matrix[free][:, free]), self._lender
        # Setting up multigrid costs more than a solve, and a few nodes hardly change it.
        if (
            lender
            and lender[1].has_multigrid
            and not solver.is_direct
            and np.count_nonzero(lender[0] != free) ** 2 <= free.size
        ):
            solver.borrow(lender[1], lender[0], free)
        else:
            self._lender = free, solver
        return solver

    def _interior_steps(
        self, rhs: Array, x: Array, at_lower: Mask, at_upper: Mask
    ) -> Generator[Array, None, Array]:
        """Mehrotra's predictor-corrector method; writes the active set that it finds."""
        free = self.lower < self.upper
        x = np.clip(x, self.lower, self.upper)
        matrix = self.matrix[free][:, free]
        load = (rhs - self.matrix @ np.where(free, 0.0, x))[free]
        lower, upper = self.lower[free], self.upper[free]
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        # Each finite bound is a row of ``sides``: sides @ y − ends are the distances to them.
        identity = sparse.identity(lower.size, format="csr")
        sides = sparse.vstack([identity[below], -identity[above]], format="csr")
        margin = np.minimum(0.1 * (np.abs(x).max() or 1.0), 0.25 * (upper - lower))
        y = np.clip(x[free], lower + margin, upper - margin)
        slack = sides @ y - np.concatenate([lower[below], -upper[above]])
        force = np.full(slack.size, np.abs(matrix @ y - load).mean() or 1.0)
        first_gap = np.mean(slack * force)
        for _ in range(_INTERIOR_STEPS):
            solver = self._solver_for(matrix + sides.T @ sparse.diags(force / slack) @ sides)
            residual, target = matrix @ y - load, np.zeros(slack.size)
            for _stage in ("predictor", "corrector"):
                move = solver(sides.T @ (target / slack) - residual, rtol=1e-8)
                slack_move = sides @ move
                force_move = (target - force * slack_move) / slack - force
                steepest = -min((slack_move / slack).min(), (force_move / force).min())
                length = 1 / max(steepest / 0.995, 1.0)
                gap = np.mean((slack + length * slack_move) * (force + length * force_move))
                now = np.mean(slack * force)
                target = now * (gap / now) ** 3 - slack_move * force_move
            # Tapia's indicator: at an active bound the distance falls faster than the force.
            active = slack_move / slack < force_move / force
            y, slack = y + length * move, slack + length * slack_move
            force = force + length * force_move
            x[free] = y
            yield np.clip(x, self.lower, self.upper)
            if gap < 1e-15 * first_gap:
                break
        indices = np.flatnonzero(free)
        at_lower[free], at_upper[free] = False, False
        at_lower[indices[below]] = active[: below.size]
        at_upper[indices[above]] = active[below.size :] & ~at_lower[indices[above]]
        return x
