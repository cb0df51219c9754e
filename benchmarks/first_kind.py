"""Non-negative Tikhonov regularization against ``scipy.optimize.nnls``."""

import numpy as np
from scipy import optimize

import funcvi as fv
from benchmarks.measure import best_time, duration, in_fresh_process, peak_gib, print_table, times


def shaw(t, s):
    t, s = np.pi * (t - 0.5), np.pi * (s - 0.5)
    return np.pi * ((np.cos(t) + np.cos(s)) * np.sinc(np.sin(t) + np.sin(s))) ** 2


KERNELS = {
    "Gaussian": lambda t, s: np.exp(-((t - s) ** 2) / 0.01),
    "Laplace": lambda t, s: np.exp(-(10 ** (3 * t - 2)) * 10 ** (2 * s - 1)),
    "Shaw": shaw,
}
#: The regularization, as shares of ‖K‖².
SHARES = (1e-4, 1e-6, 1e-8, 1e-10)


def measured(name, cells):
    """The space, K, and data from two bumps with 0.1% noise."""
    V = fv.L2.interval(0, 1, cells, 0)
    K = fv.IntegralOperator(V, KERNELS[name])
    y = K(V.discretize(lambda t: np.exp(-200 * (t - 0.3) ** 2) + np.exp(-400 * (t - 0.7) ** 2) / 2))
    return V, K, y + 1e-3 * np.abs(y).max() * np.random.default_rng(0).standard_normal(cells)


def fit(V, K, y, alpha):
    result = fv.solve(fv.Problem(V, alpha + K.adjoint @ (K - y), fv.Box(V, 0)))
    assert result.converged
    return result.x


def against_nnls(name, cells):
    """Both get the same matrix for free. Equal cells make the weights cancel."""
    V, K, y = measured(name, cells)
    matrix, square = np.transpose([K(unit) for unit in np.eye(cells)]), K.norm() ** 2
    ours, theirs, distances = [], [], []
    for alpha in square * np.array(SHARES):
        stacked, padded = np.vstack([matrix, np.sqrt(alpha) * np.eye(cells)]), np.r_[y, 0 * y]
        seconds, x = best_time(lambda alpha=alpha: fit(V, K, y, alpha), 9)
        peer, (expected, _) = best_time(
            lambda A=stacked, b=padded: optimize.nnls(A, b, maxiter=100 * cells), 9, budget=1
        )
        ours.append(seconds)
        theirs.append(peer)
        distances.append(V.distance(x, expected) / V.norm(expected))
    ratios = np.divide(theirs, ours)
    spans = (
        f"{show(min(v))} to {show(max(v))}"
        for show, v in ((duration, ours), (duration, theirs), (times, ratios))
    )
    return [name, f"{cells:,}", *spans, f"{max(distances):.0e}"]


def at_a_million(name):
    def whole():
        V, K, y = measured(name, 10**6)
        return fit(V, K, y, SHARES[-1] * K.norm() ** 2)

    return [name, duration(best_time(whole, 1)[0]), f"{peak_gib():.2f} GiB"]


def run():
    print_table(
        "Non-negative first-kind equations, with α from 1e-4 to 1e-10 times ‖K‖²",
        ["Kernel", "Cells", "funcvi", "`nnls`", "Ratio", "Relative distance"],
        (against_nnls(name, cells) for cells in (200, 2000) for name in KERNELS),
    )
    print_table(
        "The hardest of them on a million cells, with its set-up",
        ["Kernel", "Time", "Peak memory"],
        (in_fresh_process(at_a_million, name) for name in KERNELS),
    )
