"""The decision that a run has converged.

A point has converged when its estimated error is at most tol·‖x‖, or as small as rounding allows,
and its residual is at most tol, or only rounding is left of it. Only the solution 0 is measured
against the start. Solvers bring their own evidence; other methods' points are examined here.
"""

from __future__ import annotations

import math

from funcvi.runs.run import Evidence, Run
from spaces.checks import EPSILON, Array, Mask

#: What rounding leaves of a sum of many terms, relative to their size.
ROUNDING = 256 * EPSILON
#: A probe goes this share of ‖x‖: far enough that a jump in A cannot pass for a steep slope.
_PROBE = 1e-2
FADING = "A only fades as the iterates run off: no solution"


def shortfall(evidence: Evidence, tol: float) -> float:
    """The factor by which a point misses convergence; at most 1 if it has converged."""
    error, size, residual, is_rounding, is_final = evidence[:5]
    if is_final:
        return 0.0
    relative = 0.0 if error == 0 else error / size if error < math.inf and size else math.inf
    if is_rounding or residual <= tol:
        return relative / tol
    return max(relative / tol, min(residual / tol, relative / ROUNDING), 1.01)


def examined(run: Run, x: Array, tol: float, suspects: Mask | None = None) -> Evidence:
    """From A and P alone: the error is the projected step for A's slope along the residual.

    Steep coefficients can hide gentle ones, so those that a probe hardly moves get one of their
    own. A caller that knows these ``suspects`` saves the first.
    """
    space, value, norm = run.space, run.evaluate(x), run.space.norm(x)
    steepness, off = space.norm(value), space.distance(x, run.fixed_point(x))
    # This step would carry x across its own size, if nothing held it.
    long = (norm or 1.0) / steepness if steepness else 1.0

    def moved(step: float) -> Array:
        return run.project(space.combine(1.0, x, -step, value)) - x

    def error_for(slope: float, part: Mask | bool = True) -> float:
        # Where A is constant, a step beyond this would only magnify the projection's rounding.
        step = min(1 / slope, long / EPSILON) if 0 < slope < math.inf else 1e4 * long
        return space.norm(moved(step) * part) + off

    def slope_to(point: Array, there: Array, part: Mask | bool = True) -> float:
        distance = space.distance(point, x)
        is_resolved = distance > ROUNDING * norm
        return space.norm((there - value) * part) / distance if is_resolved else math.inf

    def evidence(error: float, size: float = norm) -> Evidence:
        return Evidence(error, size, residual, error <= ROUNDING * size)

    residual = space.norm(moved(1.0)) + off if math.isfinite(steepness) else math.nan
    if not math.isfinite(residual) or (steepness == 0 and _has_faded(run, x)):
        return evidence(math.inf)
    if norm <= max(tol, ROUNDING) * (start := space.norm(run.start)) and run.is_solved_by_zero:
        return evidence(norm, start)
    # The slope between the latest evaluations is free, and must hold too.
    nearby = min(slope_to(point, there) for _, point, there in run.recent)
    error = error_for(nearby) if nearby < math.inf and suspects is None else off
    part, direction = True if suspects is None else suspects, None
    for _ in range(2):
        if error > off + max(tol, ROUNDING) * norm:
            break
        direction = (moved(long) if direction is None else direction) * part
        if not direction.any():
            break
        reach = _PROBE * (norm or 1.0) / space.norm(direction)
        probe = run.project(space.combine(1.0, x, reach, direction))
        slope = slope_to(probe, there := run.evaluate(probe), part)
        error = max(error, error_for(slope, part))
        part = part & (abs(there - value) < 1e-3 * slope * abs(probe - x))
    return evidence(error)


def _has_faded(run: Run, x: Array) -> bool:
    """Whether A = 0 at x only by underflow or rounding, as exp is on the way to −∞.

    It then stays next to nothing for a long way back to the start. Beside a true zero it does not.
    """
    space, first, is_outside = run.space, run.first, False
    if first is None or space.norm(x) <= 2 * space.norm(first[0]):
        return False
    while space.distance(x, first[0]) > ROUNDING * space.norm(x):
        x = space.combine(0.5, x, 0.5, first[0])
        size = space.norm(run.evaluate(x))
        if is_outside or size > ROUNDING * space.norm(first[1]):
            return size <= ROUNDING * space.norm(first[1])
        is_outside = size > 0
    return False
