import itertools

import numpy as np
import pytest
from support import SPACES, Counted, dense_gram, graded, orders, solve_qp

import funcvi as fv

ACTIVE = [fv.gallery.hammerstein_active, fv.gallery.radial_active]
KINDS = [(0, False), (1, False), (2, False), (3, False), (1, True), (2, True)]


@pytest.mark.parametrize("make", ACTIVE)
@pytest.mark.parametrize(("degree", "continuous"), KINDS)
def test_error_falls_at_order_degree_plus_one(make, degree, continuous):
    problems = [make(graded(n), degree=degree, continuous=continuous) for n in (32, 64)]
    errors = [p.space.error(fv.solve(p, tol=1e-11).x, p.solution) for p in problems]
    assert orders(errors)[0] == pytest.approx(degree + 1, abs=0.1)


def boxed(cells):
    V = fv.L2.interval(0, 1, cells=cells, degree=1)
    K = fv.IntegralOperator(V, lambda t, s: np.exp(-((t - s) ** 2)), np.tanh)
    return fv.Problem(V, 1 + K - V.discretize(lambda t: 3 * np.sin(6 * t)), fv.Box(V, -1, 2))


@pytest.mark.parametrize("make", [*ACTIVE, fv.gallery.hammerstein, fv.gallery.radial, boxed])
def test_iterations_do_not_depend_on_the_mesh(make):
    meshes = [graded(n, power) for n in (16, 512, 65_536) for power in (1, 3)]
    results = [fv.solve(make(cells)) for cells in meshes]
    assert all(result.converged for result in results)
    assert np.ptp([result.iterations for result in results]) <= 2


def known_problems():
    """(space, operator, set, start, solution), each with a solution that is not 0."""
    V = fv.L2.interval(0, 1, cells=graded(24), degree=1)
    g = V.discretize(lambda t: 1 + np.sin(5 * t))
    clipped, plane = np.minimum(g, 1.5), fv.Euclidean(2)
    K = fv.IntegralOperator(V, lambda t, s: 9 * np.sin(3 * (t - s)) + 4 * t * s)
    force = np.where(g > 1.5, -1.0, 0.0)
    box = fv.Box(V, None, 1.5)
    W = fv.L2.interval(0, 1, cells=graded(12), degree=1, components=2)
    h = W.discretize(lambda t: (t, 1 - t))
    rotation = fv.Pointwise(W, lambda t, x: ((1 + t) * x[1], -(1 + t) * x[0]))
    return {
        "monotone": (V, lambda x: x - clipped + K(x - clipped) + force, box, 0, clipped),
        "rotation": (plane, lambda x: [x[1] - 2, 1 - x[0]], None, [5, 5], [1, 2]),
        "rotations": (W, lambda x: rotation(x - h), fv.Ball(W, 3), 2, h),
        "pseudomonotone": (
            V,
            lambda x: (1.1 - V.norm(x)) * (x - g),
            fv.Ball(V, 1),
            -3,
            g / V.norm(g),
        ),
        "fading": (V, lambda x: (x - g) / (1 + V.distance(x, g) ** 2), None, 10, g),
        "non-Lipschitz": (V, lambda x: np.cbrt(x - 1) + x - np.cbrt(g - 1) - g, box, 0, clipped),
        "steep": (V, lambda x: np.exp(x) - np.exp(g), None, 20, g),
        "constant": (V, lambda x: g - 1, fv.Box(V, -1, 2), 0, np.where(g > 1, -1, 2)),
    }


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("name", list(known_problems()))
def test_auto_converges_at_any_scale(name, scale):
    V, operator, constraint, start, solution = known_problems()[name]
    result = fv.solve(fv.Problem(V, lambda x: scale * np.array(operator(x)), constraint), start)
    assert result.converged
    assert V.distance(result.x, V.discretize(solution)) < 5e-8
    assert result.evaluations < 500


def test_a_root_at_which_the_operator_is_infinitely_steep():
    V = fv.L2.interval(0, 1, cells=8)
    result = fv.solve(fv.Problem(V, lambda x: np.sign(x) * np.sqrt(np.abs(x))), np.exp)
    assert result.converged
    assert V.norm(result.x) < 1e-14


@pytest.mark.parametrize("kind", SPACES)
def test_auto_agrees_with_a_qp_solver_in_every_space(kind):
    V, rng = SPACES[kind](), np.random.default_rng(9)
    root, gram = rng.standard_normal((V.dim, V.dim)), dense_gram(V)
    factor = np.linalg.cholesky(gram)
    hessian = factor @ (root @ root.T / V.dim + 0.1 * np.eye(V.dim)) @ factor.T
    linear = gram @ rng.standard_normal(V.dim) * 3
    problem = fv.Problem(V, lambda x: V.riesz(hessian @ x + linear), fv.Box(V, -0.5, 1))
    expected = solve_qp(hessian, linear, np.full(V.dim, -0.5), np.ones(V.dim))
    assert V.distance(fv.solve(problem, tol=1e-10).x, expected) < 1e-7


NO_SOLUTION = {
    "constant": (lambda x: np.ones(3), 0),
    "bounded away": (lambda x: np.arctan(x) + 2, 0),
    "fading": (np.exp, 0),
    "fading to rounding": (lambda x: np.arctan(x) + np.pi / 2, 0),
    "jump": (lambda x: np.sign(x - 0.3) + 0.5, 1),
    "one direction": (lambda x: np.array([x[0] - 1, x[1], 1]), 0),
    "one direction, huge": (lambda x: np.array([x[0] - 1, x[1], 1]), [6, 0, 1e20]),
    "constant, huge": (lambda x: np.ones(3), 1e20),
    "no real root": (lambda x: x**2 + 1, 3),
}


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("method", ["auto", "projection-contraction"])
@pytest.mark.parametrize("name", NO_SOLUTION)
def test_a_problem_without_solution_never_converges(name, method, scale):
    operator, start = NO_SOLUTION[name]
    problem = fv.Problem(fv.Euclidean(3), lambda x: scale * operator(x))
    with pytest.warns(fv.ConvergenceWarning, match="solution|rounding|infinite"):
        result = fv.solve(problem, start, method, max_iter=1500)
    assert not result.converged
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("method", ["auto", "projection-contraction"])
@pytest.mark.parametrize("good_calls", [0, 1, 4])
def test_nan_ends_the_run_with_its_cause(method, good_calls):
    V, calls = fv.Euclidean(3), itertools.count()
    problem = fv.Problem(
        V, lambda x: x**3 + x - [1, 2, 3] if next(calls) < good_calls else x * np.nan, fv.Ball(V, 1)
    )
    with pytest.warns(fv.ConvergenceWarning, match="operator returned NaN"):
        result = fv.solve(problem, 5, method)
    assert result.status == "non-finite"
    assert V.norm(result.x) <= 1 + 1e-14


def test_auto_evaluates_only_at_feasible_points():
    V = fv.Euclidean(3)
    result = fv.solve(fv.Problem(V, lambda x: np.sqrt(x) - [2, 0.1, -1], fv.Box(V, 0)), -4)
    assert result.x == pytest.approx([4, 0.01, 0], abs=1e-7)


@pytest.mark.parametrize("method", ["auto", "projection-contraction"])
def test_result_tells_what_happened(method):
    original = fv.gallery.hammerstein_active(8)
    operator, projection = Counted(original.operator), Counted(original.constraint.project)
    problem = fv.Problem(original.space, operator, type("Set", (), {"project": projection})())
    result = fv.solve(problem, method=method)
    assert result.evaluations == len(operator.points) == len(set(operator.points))
    assert result.projections == len(projection.points)
    assert len(result.history) == result.iterations
    assert result.residual == pytest.approx(original.residual(result.x), abs=1e-15)
    assert result.residual <= 1e-8


@pytest.mark.parametrize("method", ["auto", "projection-contraction"])
def test_tol_zero_runs_every_update_and_iterate_yields_the_same(method):
    problem = fv.gallery.hammerstein_active(8)
    states = list(itertools.islice(fv.iterate(problem, np.cos, method), 300))
    seen = []
    result = fv.solve(problem, np.cos, method, tol=0, max_iter=300, callback=seen.append)
    assert (result.iterations, result.status, result.converged) == (300, "max_iter", False)
    assert all(np.array_equal(a.x, b.x) for a, b in zip(states, seen, strict=True))
    assert not np.array_equal(states[0].x, states[1].x)
    assert result.residual < 1e-14


def test_callback_stops_the_run():
    result = fv.solve(fv.gallery.hammerstein_active(8), callback=lambda state: state.iteration == 2)
    assert (result.status, result.iterations) == ("stopped", 2)


def test_running_out_of_iterations_warns():
    with pytest.warns(fv.ConvergenceWarning, match="max_iter"):
        assert not fv.solve(fv.gallery.hammerstein_active(8), max_iter=2).converged


def test_progress_is_shown_on_request_only(capsys):
    fv.solve(fv.gallery.radial(4))
    assert capsys.readouterr().err == ""
    fv.solve(fv.gallery.radial(4), progress=True)
    assert "auto" in capsys.readouterr().err


def test_the_start_zero_is_not_taken_for_the_solution_zero():
    V = fv.Euclidean(2)
    problem = fv.Problem(V, lambda x: x - [3, 4], fv.Ball(V, 1))

    class Idle(fv.Method):
        def states(self, run):
            return (fv.State(run.start, 1.0, 1.0, run.start) for _ in itertools.count())

    with pytest.warns(fv.ConvergenceWarning):
        assert not fv.solve(problem, 0, Idle(), max_iter=5).converged
