"""Operator evaluations of ``auto`` against adaptive projection and contraction."""

import itertools
import statistics

import funcvi as fv
from benchmarks.measure import print_table, times
from benchmarks.problems import CASES

#: The peer gets the best of these settings for each problem separately.
SETTINGS = [
    {"gamma": gamma, "mu": mu} for gamma, mu in itertools.product((1.0, 1.5, 1.9), (0.6, 0.9))
]


def evaluations(problem, method):
    """Until the residual is 1e-8, measured outside the run so that no stopping rule matters."""
    for state in itertools.islice(fv.iterate(problem, 0, method), 20_000):
        if problem.residual(state.x) <= 1e-8:
            return state.evaluations
    raise RuntimeError(f"{method} did not converge")


def run():
    rows, ratios = [], []
    for case in CASES:
        problem = case.problem(1024)
        # As a plain function, so that products with the derivative count as evaluations too.
        plain = fv.Problem(problem.space, problem.operator.__call__, problem.constraint)
        ours = evaluations(plain, "auto")
        default = evaluations(problem, "projection-contraction")
        tuned = min(
            evaluations(problem, fv.method("projection-contraction", **s)) for s in SETTINGS
        )
        ratios.append((default / ours, tuned / ours))
        rows.append([case.name, ours, default, tuned, *map(times, ratios[-1])])
    means = (times(statistics.geometric_mean(column)) for column in zip(*ratios, strict=True))
    print_table(
        "Evaluations to a residual of 1e-8, at 1,024 unknowns",
        ["Problem", "`auto`", "Peer", "Peer, tuned", "Ratio", "Ratio, tuned"],
        [*rows, ["**Geometric mean**", "", "", "", *means]],
    )
