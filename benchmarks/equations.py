"""Equations against ``scipy.optimize.root``, which is lent funcvi's compressed operator."""

import contextlib
import warnings
from functools import partial

import numpy as np

import funcvi as fv
from benchmarks.measure import best_time, duration, print_table, times
from benchmarks.peers import ROOT_METHODS, UNKNOWNS, root
from benchmarks.problems import CASES


def problems():
    for case in CASES:
        if not (case.bounds or case.radius or case.total):
            yield case.name, case.problem(UNKNOWNS)
    V = fv.L2.interval(0, 1, UNKNOWNS // 2)
    green, gaussian = (
        fv.IntegralOperator(V, kernel)
        for kernel in (np.minimum, lambda t, s: np.exp(-100 * (t - s) ** 2))
    )
    yield "second kind, indefinite", fv.Problem(V, 1 - 100 * green, rhs=1)
    growth = fv.IntegralOperator(V, lambda t, s: 14.0, volterra=True)
    yield "renewal", fv.Problem(V, 1 - growth, rhs=1)
    abel = fv.IntegralOperator(V, lambda t, s: (t - s) ** -0.5, volterra=True)
    yield "Abel, first kind", fv.Problem(V, abel, rhs=lambda t: t)
    blurred = gaussian.adjoint @ (gaussian - V.discretize(np.sin))
    yield "Tikhonov, α = 1e-8", fv.Problem(V, 1e-8 + blurred)


def fastest_root(problem, solution, errors):
    """For each error, the time of the best method at the loosest tolerance that reaches it."""
    V, best = problem.space, dict.fromkeys(errors, np.inf)
    for method in ROOT_METHODS:
        missing = set(errors)
        for tol in V.norm(problem.operator(0 * solution)) * 10.0 ** -np.arange(7, 16, 0.5):
            run = partial(root, method, None, V, problem.operator, tol)
            x = np.full(V.dim, np.inf)
            with contextlib.suppress(ValueError, ArithmeticError):
                seconds, x = best_time(run, 15, budget=0.15)
            for error in [e for e in missing if V.distance(x, solution) <= e * V.norm(solution)]:
                best[error] = min(best[error], seconds)
                missing.remove(error)
            if not (missing and np.isfinite(x).all() and problem.residual(x) <= tol):
                break
    return [best[error] for error in errors]


def row(name, problem):
    V, solution = problem.space, fv.solve(problem, method="newton", tol=1e-16).x
    ours, result = best_time(lambda: fv.solve(problem), 25, budget=1)
    error = max(V.distance(result.x, solution) / V.norm(solution), 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = fastest_root(problem, solution, (error, 1e-8))
    ratios = (times(seconds / ours) if seconds < np.inf else "fails" for seconds in theirs)
    return [name, duration(ours), f"{error:.0e}", *ratios]


def run():
    print_table(
        f"Equations at {UNKNOWNS:,} unknowns, on funcvi's operator: `root`'s time over funcvi's",
        ["Problem", "funcvi", "Its error", "`root` to that error", "`root` to 1e-8"],
        (row(name, problem) for name, problem in problems()),
    )
