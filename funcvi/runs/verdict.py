"""The decision that a run has converged, or never will.

The residual ‖x − P(x − Ax)‖ alone cannot decide: it is small everywhere if A is, and cannot get
small if A is large. So it is paired with the *relative residual*, which takes the step 1/L for
A's slope L, and is measured against the size of x. A run has converged when

1. both are at most tol; or, if L is tiny, the relative one is a thousand times smaller; or
2. the residual is above tol, but only rounding is left of it: the relative residual is about
   1e-14, or at most 2e-12 once the run has stalled, and is small too with A's slope along the
   residual itself, so that a steep part of A cannot hide a gentle one.

Both are computed afresh from A and P, whatever the method believes, or bounded by Newton's forces.
"""

from __future__ import annotations

import math

from funcvi.runs.run import DIVERGENCE, BreakdownError, Run, State
from spaces.checks import EPSILON, Array

_MARGIN = 1e3
_TINY_SLOPE, _ROUNDING = 1e-4, 1e-14
_DIVERGED, _FADED = 1e100, 1e-90
#: Slopes are taken between points at least this far apart, relative to their size.
_RESOLVED = 1e3 * EPSILON
_PROBE, _LARGE = 1e-2, 1e7


class _Examination:
    """The residuals of one feasible point."""

    def __init__(self, run: Run, x: Array, reach: float, steepest: float) -> None:
        self._run, self._space, self.x = run, run.space, x
        #: The largest slope from the start to a distant point, of this one or an earlier one.
        self.steepest = steepest
        self._value = run.evaluate(x)
        self._neighbours = [(point, value) for _, point, value in run.recent if point is not x]
        self.norm = self._space.norm(x)
        self.size = max(self.norm, min(1.0, reach))
        self.displacement = 0.0
        if run.problem.fixed_point is not None:
            self.displacement = self._space.distance(x, run.fixed_point(x))
        self.residual = self._at_step(1.0)

    def _stepped(self, step: float) -> Array:
        return self._run.project(self._space.combine(1.0, self.x, -step, self._value))

    def _at_step(self, step: float) -> float:
        return self._space.distance(self.x, self._stepped(step)) + self.displacement

    def _slope_to(self, point: Array, value: Array) -> float | None:
        distance = self._space.distance(point, self.x)
        if not distance > _RESOLVED * self.size:
            return None
        slope = self._space.distance(value, self._value) / distance
        return slope if math.isfinite(slope) else None

    def _probed(self, toward: Array) -> float:
        """A's slope from x a little way toward another feasible point."""
        distance = self._space.distance(toward, self.x)
        share = min(1.0, _PROBE * self.size / distance) if distance > 0 else 0.0
        point = self._space.combine(1 - share, self.x, share, toward) if share < 1 else toward
        return self._slope_to(point, self._run.evaluate(point)) or 0.0

    def _long_step(self) -> float:
        steepness = self._space.norm(self._value)
        return 10 * self.size / steepness if steepness > 0 else 1.0

    def _excess(self, slope: float, tol: float) -> float:
        """The least factor by which condition 1 or 2 is missed."""
        # A step that vanishes in rounding hides a residual of up to this much.
        hidden = EPSILON * self.norm
        if self.residual + hidden > tol:
            allowed = min(_ROUNDING * self.size, tol * min(self.size / _MARGIN, 1))
            return min(
                _ratio(self.relative(slope) + hidden, allowed), (self.residual + hidden) / tol
            )
        if 0 < slope < _TINY_SLOPE and slope * self._long_step() > 1e-2:
            return _ratio(self.relative(slope) + hidden, tol * self.size / _MARGIN)
        step = min(1 / slope if slope else math.inf, self._long_step())
        bound = (self.residual + hidden) * max(step, 1.0)
        relative = bound if bound <= tol * self.size else self._at_step(step) + hidden
        return _ratio(relative, tol * self.size)

    def relative(self, slope: float) -> float:
        long_step = self._long_step()
        return self._at_step(min(1 / slope, 1e15 * long_step) if slope else long_step)

    def excess(self, tol: float) -> float:
        """At most 1 if the point has converged."""
        excess = self._excess_for_measured_slopes(tol)
        return 10.0 if excess <= 1 < self.residual / tol and not self.is_within(tol) else excess

    def _excess_for_measured_slopes(self, tol: float) -> float:
        """The slope must hold both on the way from the start, which a jump in A cannot fake, and
        near x, which an operator that fades on the way to infinity cannot.
        """
        assert self._run.first is not None
        overall = self._slope_to(*self._run.first)
        if overall is not None:
            # The start may be another solution, with no slope between the two.
            overall = max(overall, self.steepest)
            if self._space.distance(self._run.first[0], self.x) > _PROBE * self.size:
                self.steepest = overall
        excess = math.inf if overall is None else self._excess(overall, tol)
        if overall is not None and excess > 1:
            return excess
        ceiling = math.inf if overall is None else overall
        local = max((self._slope_to(*pair) or 0.0 for pair in self._neighbours), default=0.0)
        if local < ceiling:
            excess = self._excess(local, tol)
        if excess > 1 and (overall is not None or local == 0):
            toward = self._stepped(self._long_step()) if overall is None else self._run.first[0]
            excess = self._excess(min(max(local, self._probed(toward)), ceiling), tol)
        return excess

    def is_within(self, tol: float) -> bool:
        """Whether the relative residual meets tol with A's slope along the residual.

        A large x takes the slope along itself: if it only drifted out in a direction that A
        ignores, there is none.
        """
        assert self._run.first is not None
        self.size = max(self.size, 1.0)
        halved = self._run.project(self._space.combine(0.5, self.x))
        is_large = self.norm > _LARGE and self._space.distance(halved, self.x) > 0
        slope = self._probed(halved if is_large else self._stepped(self._long_step()))
        relative = self.relative(slope) + EPSILON * self.norm
        noise = EPSILON * self._space.norm(self._run.first[1])
        if is_large and self._space.norm(self._value) < _MARGIN * noise:
            relative += _ratio(noise, slope)  # A's own rounding blurs a zero over this distance
        return relative <= tol * self.size

    def has_faded(self) -> bool:
        assert self._run.first is not None
        return (
            0
            < self._space.norm(self._value)
            < _FADED * min(1.0, self._space.norm(self._run.first[1]))
        )


def _ratio(value: float, allowed: float) -> float:
    return value / allowed if allowed > 0 else (0.0 if value == 0 else math.inf)


class Judge:
    """Follows a run's own cheap estimates, and examines a point when they promise a verdict."""

    def __init__(self, run: Run, reach: float = 0.0) -> None:
        self._run, self._tol = run, run.tol
        #: The largest norm seen. Up to 1, it is the size against which a solution 0 is measured.
        self._reach = max(reach, run.space.norm(run.start) if run.start.any() else 0.0)
        # Looks are due at set iterations, when the estimate meets tol and has fallen enough since
        # the last look, or when it reaches the level at which a pessimistic one is trusted.
        self._next_look, self._enough, self._trusted = 1, math.inf, -1.0
        self._best: State | None = None
        self._norms: list[float] = []
        self._steepest, self.residual = 0.0, math.nan

    def has_converged(self, state: State) -> bool:
        """Raises ``BreakdownError`` if the run has diverged or stalled."""
        if state._distance is not None:
            return self._has_arrived(state, state._distance)
        if state._proof is not None:
            return self._is_proven(state.residual, *state._proof)
        estimate, tol = state.residual, self._tol
        if self._best is None or estimate < self._best.residual:
            self._best = state
        if self._next_look == 1 and state.x is state.feasible:
            self._next_look = 16  # iterates that are feasible themselves have tight estimates
        is_promising = estimate <= self._enough and (
            estimate <= tol or estimate * state.step <= tol / _MARGIN * max(self._reach, 1.0)
        )
        if not is_promising and estimate > self._trusted and state.iteration < self._next_look:
            return False
        if state.iteration >= self._next_look:
            self._next_look += min(self._next_look, 256)
        examination = self.examine(state.feasible)
        excess, self._steepest = examination.excess(tol), examination.steepest
        if excess <= 1:
            return True
        if is_promising:
            self._enough = estimate * max(min(2 / excess, 0.9), 1e-2) or -1.0
        # On a curved boundary the residual can fall like the square of the estimate.
        is_pessimistic = examination.residual < 0.5 * estimate and not is_promising
        self._trusted = estimate / math.sqrt(excess) if is_pessimistic else -1.0
        if examination.norm > _DIVERGED * max(1.0, self._norms[0]):
            raise BreakdownError("diverged", DIVERGENCE)
        if examination.has_faded() and examination.norm > self._norms[0]:
            raise BreakdownError("diverged", "A only fades as the iterates run off: no solution")
        if not self._has_stalled(state, examination):
            return False
        if examination.is_within(min(tol, 1e4 * EPSILON)):
            return True
        raise BreakdownError("stalled", self._why_stalled(examination))

    def _is_proven(self, bound: float, relative: float, size: float) -> bool:
        """From bounds on both residuals, where a projection would cost a solve.

        This relative one takes each coefficient's own slope, so no steep part can hide another.
        """
        self.residual, tol, size = bound, self._tol, max(size, min(self._reach, 1.0))
        if bound > tol or bound < _TINY_SLOPE * relative:
            return relative <= tol * min(size / _MARGIN, 1)
        return relative <= tol * size

    def _has_arrived(self, state: State, distance: float) -> bool:
        """At the nearest solution. That method ends by itself when it cannot get there."""
        is_new, self._best = self._best is None or self._best.x is not state.x, state
        if not is_new or distance > self._tol * max(
            self._reach, 1.0, self._run.space.norm(state.x)
        ):
            return False
        examination = self.examine(state.x)
        # Large solutions cannot meet an absolute tolerance.
        allowed = self._tol * max(min(examination.size, 1.0), examination.size / 100)
        return distance <= allowed and examination.relative(state._slope or 0.0) <= 10 * allowed

    def examine(self, x: Array) -> _Examination:
        examination = _Examination(self._run, x, self._reach, self._steepest)
        self._reach, self.residual = max(self._reach, examination.norm), examination.residual
        self._norms = [*self._norms[:1], *self._norms[1:][-1:], examination.norm]
        return examination

    def _has_stalled(self, state: State, examination: _Examination) -> bool:
        assert self._best is not None
        idle = state.iteration - self._best.iteration
        if idle < 15:
            return False
        moved = self._run.space.distance(examination.x, self._best.feasible)
        if moved <= _RESOLVED * max(examination.size, 1.0 if idle >= 100 else 0.0):
            # A step that is merely too small to register may still grow.
            is_frozen = state.residual * state.step <= _RESOLVED * examination.size
            return idle >= 100 or (is_frozen and state.step <= 2 * self._best.step)
        return idle >= max(500, state.iteration // 2) and moved <= 1e-4 * examination.size

    def _why_stalled(self, examination: _Examination) -> str:
        if examination.displacement > max(
            0.3 * examination.residual, 1e4 * EPSILON * examination.size
        ):
            return "the iterates have settled where x ≠ Tx: no solution seems to be a fixed point"
        if examination.residual <= 1e4 * EPSILON * examination.size:
            return (
                "the iterates no longer move: tol is below what rounding allows here, the step "
                "vanishes beside x, or A only fades away without a solution"
            )
        return (
            "the residual has stopped falling: the problem may have no solution, A may be "
            "discontinuous or noisy, or the step is lost in rounding"
        )

    def why_unfinished(self, state: State) -> str:
        """What the run was doing when its iterations were used up."""
        if self._best is None or state._distance is not None:
            return "raise max_iter or tol"
        if (
            state.iteration >= 64
            and self._norms[-1] > 1.01 * self._norms[-2] > 1.01 * self._norms[0]
        ):
            return "the iterates are still growing, so the problem may have no solution"
        if state.iteration >= 64 and self._best.iteration < state.iteration / 2:
            return "the residual has stopped falling: is there a solution, and is A pseudomonotone?"
        return "raise max_iter or tol, or choose a faster method"
