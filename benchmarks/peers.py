"""Time to a residual of 1e-8 on the integral problems, against other solvers.

The first table is what a user of each tool would run: the peers build the dense matrix. The
second lends them funcvi's compressed operator and times the solve alone.
"""

import warnings
from functools import partial

import cvxpy
import numpy as np
import piqp
from scipy import optimize

import funcvi as fv
from benchmarks.dense import dense_matrix, dense_operator
from benchmarks.measure import best_time, duration, print_table, times
from benchmarks.problems import CASES

UNKNOWNS = 4096
TOL = 1e-8
ROOT_METHODS = ("df-sane", "krylov", "anderson", "broyden1")


def bounds_of(case):
    return case.bounds or ((0, np.inf) if case.total else (-np.inf, np.inf))


def projection(case, V):
    return (lambda x: x) if (constraint := case.constraint(V)) is None else constraint.raw_project


def numpy_loop(case, V, A):
    """tan-petrusel-qin-yao-3.3, the fastest of the published methods here."""
    w, P, s = V.weights, projection(case, V), 0.6
    x = previous = np.zeros(V.dim)
    for n in range(1, 5000):
        u = x + 0.2 * (x - previous) if n % 2 else x
        Au = A(u)
        y = P(u - s * Au)
        Ay = A(y)
        if V.distance(y, P(y - Ay)) <= TOL:
            break
        d, change = u - y, Au - Ay
        c = d - s * change
        previous, x, small = x, u - 1.5 * (w * d @ c) / (w * c @ c) * c, (n + 1) ** -1.1
        s = min(0.3 * (1 + 1 / n) * V.norm(d) / V.norm(change), (1 + small) * s + small)
    return y


def l_bfgs_b(case, V, A):
    """In orthonormal coordinates, and stopped as soon as the residual is met."""
    roots, P, f = np.sqrt(V.weights), projection(case, V), -A(np.zeros(V.dim))
    found = {}

    def objective(z):
        x = z / roots
        value = A(x)
        found["x"] = x
        if V.distance(x, P(x - value)) <= TOL:
            raise StopIteration
        return V.inner(value - f, x) / 2, roots * value

    lower, upper = bounds_of(case)
    options = {"ftol": 0, "gtol": 0, "maxiter": 2000}
    try:
        box = optimize.Bounds(lower * roots, upper * roots)
        return (
            optimize.minimize(
                objective, 0 * roots, jac=True, method="L-BFGS-B", bounds=box, options=options
            ).x
            / roots
        )
    except StopIteration:
        return found["x"]


def root(method, case, V, A, tol=TOL):
    options = (
        {"fatol": tol, "ftol": 0, "fnorm": V.norm, "maxfev": 3000}
        if method == "df-sane"
        else {"fatol": tol, "tol_norm": V.norm, "maxiter": 150}
    )
    if method in ("anderson", "broyden1"):
        options["jac_options"] = {"alpha": -0.3}
    return optimize.root(A, np.zeros(V.dim), method=method, options=options).x


def quadratic_program(case, V):
    matrix = dense_matrix(case, V)
    matrix.flat[:: V.dim + 1] += case.identity
    return (matrix + matrix.T) / 2, -case.load(V.nodes)  # the weights are equal, and cancel


def with_piqp(case, V):
    solver, (lower, upper) = piqp.DenseSolver(), bounds_of(case)
    solver.settings.eps_abs = TOL
    hessian, linear = quadratic_program(case, V)
    total = (
        {"A": np.asfortranarray(V.weights[None]), "b": np.array([case.total])} if case.total else {}
    )
    solver.setup(
        hessian.T,
        linear,
        x_l=np.full(V.dim, lower, float),
        x_u=np.full(V.dim, upper, float),
        **total,
    )
    solver.solve()
    return np.array(solver.result.x)


def with_cvxpy(case, V):
    """With PIQP's dense form behind it, which is faster here than its default, OSQP."""
    x, (lower, upper) = cvxpy.Variable(V.dim), bounds_of(case)
    hessian, linear = quadratic_program(case, V)
    limits = (
        [x >= lower]
        + [x <= upper] * bool(np.isfinite(upper))
        + [V.weights @ x == (case.total or 0)] * bool(case.total)
    )
    cost = cvxpy.quad_form(x, hessian, assume_PSD=True) / 2 + linear @ x
    cvxpy.Problem(cvxpy.Minimize(cost), limits).solve(solver="PIQP", backend="dense", eps_abs=TOL)
    return x.value


def iterative_peers(case):
    """For each peer its settings, of which the fastest counts."""
    peers = {"NumPy loop": [numpy_loop]}
    if case.symmetric and case.bounds:
        peers["L-BFGS-B"] = [l_bfgs_b]
    if not (case.bounds or case.radius or case.total):
        peers["`root`"] = [partial(root, method) for method in ROOT_METHODS]
    return peers


def entry(runs, problem, ours, repeats):
    """The best time over funcvi's, marked if even the best setting missed the residual."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        timed = [best_time(run, repeats, budget=1.5) for run in runs]
    missed, seconds = min((problem.residual(x) > 1.01 * TOL, seconds) for seconds, x in timed)
    return times(seconds / ours) + "†" * missed


def row(case, lend):
    problem = case.problem(UNKNOWNS)
    V, cells = problem.space, {}
    if lend:
        ours = best_time(lambda: fv.solve(problem), 25)[0]
        judge = problem
    else:
        ours = best_time(lambda: fv.solve(case.problem(UNKNOWNS)), 9)[0]
        judge = fv.Problem(V, dense_operator(case, V), problem.constraint)

    def with_operator(peer):
        return peer(case, V, problem.operator if lend else dense_operator(case, V))

    for name, settings in iterative_peers(case).items():
        cells[name] = entry([partial(with_operator, s) for s in settings], judge, ours, 25)
    if case.symmetric and not lend:
        for name, peer in (("PIQP", with_piqp), ("CVXPY", with_cvxpy)):
            cells[name] = entry([partial(peer, case, V)], judge, ours, 1)
    return case.name, duration(ours), cells


def run():
    for lend, title in (
        (False, "Set-up plus solve"),
        (True, "The solve alone, all on funcvi's operator,"),
    ):
        names = ["NumPy loop", "L-BFGS-B"] + ["`root`", "PIQP", "CVXPY"] * (not lend)
        rows = (row(case, lend) for case in CASES)
        print_table(
            f"{title} at {UNKNOWNS:,} unknowns: the peers' times over funcvi's",
            ["Problem", "funcvi", *names],
            ([name, ours, *(cells.get(peer, "") for peer in names)] for name, ours, cells in rows),
        )
    print("\n† The peer stopped short of the residual.")
