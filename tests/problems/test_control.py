import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import graded, orders

import funcvi as fv

SWITCHES = {
    fv.gallery.harmonic_oscillator: np.array([1, 3, 5]) * math.pi / 2,
    fv.gallery.rocket_car: [3.517429],
    fv.gallery.double_integrator: [1.2],
}


# Below 49 cells, Euler's own phase error moves the oscillator's switch by more than a cell.
@pytest.mark.parametrize(
    ("cells", "scheme"),
    [(21, "gauss"), *itertools.product([49, 100, 512, 4001], ["euler", "gauss"])],
)
@pytest.mark.parametrize("make", SWITCHES)
def test_switching_times_are_found_within_a_cell(make, cells, scheme):
    problem = make(cells, scheme=scheme)
    control = fv.solve(problem).x
    width = problem.space.mesh_width
    assert problem.switching_times(control) == pytest.approx(SWITCHES[make], abs=width)
    assert problem.space.error(control, problem.solution) < 4 * math.sqrt(width)


def Q(t):
    return [[0, 1, 0], [-1 - t, -0.1, 0], [math.sin(t), 0, -0.5]]


def W(t):
    return [[0, t], [1, 0], [0.3, math.cos(t)]]


def cost(x):
    return np.sum((x - [3, -1, 2]) ** 4) / 4


def system(**options):
    return fv.ControlProblem(
        Q, W, [1, 0, -1], 2, lambda x: (x - [3, -1, 2]) ** 3, [-1, 0], [1, 0.5], **options
    )


@pytest.mark.parametrize(("scheme", "degree"), [("euler", 0), ("gauss", 0), ("gauss", 2)])
def test_operator_is_the_exact_gradient_of_the_discrete_cost(scheme, degree):
    problem = system(cells=2 * graded(7), scheme=scheme, degree=degree)
    p, q = np.random.default_rng(11).standard_normal((2, problem.space.dim))
    ahead, behind = (cost(problem.trajectory(p + h * q)[:, -1]) for h in (1e-5, -1e-5))
    assert problem.space.inner(problem.operator(p), q) == pytest.approx(
        (ahead - behind) / 2e-5, rel=1e-8
    )


def test_euler_agrees_with_the_plain_loops():
    problem = system(cells=13, scheme="euler")
    p = np.random.default_rng(12).standard_normal(problem.space.dim)
    h, times = 2 / 13, problem.times[:-1]
    states = [np.array([1.0, 0, -1])]
    for t, value in zip(times, problem.space.evaluate(p, times + h / 2).T, strict=True):
        states.append(states[-1] + h * (Q(t) @ states[-1] + W(t) @ value))
    costates = [(states[-1] - [3, -1, 2]) ** 3]
    for t in times[::-1]:
        costates.insert(0, costates[0] + h * costates[0] @ Q(t))
    assert problem.trajectory(p) == pytest.approx(np.transpose(states))
    assert problem.costate(p) == pytest.approx(np.transpose(costates))


@pytest.mark.parametrize(
    ("scheme", "degree", "order"), [("euler", 0, 1), ("gauss", 0, 4), ("gauss", 2, 6)]
)
def test_order_of_the_trajectory(scheme, degree, order):
    def slope(t, x):
        return Q(t) @ x + W(t) @ np.array([0.5, t**degree])

    exact = solve_ivp(slope, (0, 2), [1, 0, -1], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    errors = []
    for cells in (64, 128) if order == 1 else (8, 16):
        end = system(cells=cells, scheme=scheme, degree=degree).trajectory(
            lambda t: (0.5, t**degree)
        )
        errors.append(np.abs(end[:, -1] - exact).max())
    assert orders(errors)[0] == pytest.approx(order, abs=0.15)


def test_several_controls_switch_separately():
    # Two oscillators of frequencies 1 and 2; each control follows the sign of its co-state.
    drift = [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1], [0, 0, -4, 0]]
    gain = [[0, 0], [1, 0], [0, 0], [0, 1]]
    problem = fv.ControlProblem(
        drift, gain, np.zeros(4), math.pi, lambda x: [0, 1, 0, 1], [-1, 0], [1, 3], cells=101
    )
    control = fv.solve(problem).x
    assert problem.switching_times(control, 1) == pytest.approx(
        [math.pi / 4, 3 * math.pi / 4], abs=0.02
    )
    assert problem.trajectory(control)[[1, 3], -1] == pytest.approx([-2, -3], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": [[0, 1]]}, "Q must be 2 × 2"),
        ({"W": [1, 2, 3]}, "W must be 2"),
        ({"horizon": 0}, "horizon"),
        ({"scheme": "eulr"}, "euler"),
        ({"scheme": "euler", "degree": 1}, "degree 0"),
        ({"gradient": lambda x: 1.0}, "gradient must return"),
    ],
)
def test_wrong_input_is_refused(change, message):
    given = {"Q": np.eye(2), "W": [0, 1], "x0": [0, 0], "horizon": 1, "gradient": lambda x: x}
    with pytest.raises(ValueError, match=message):
        fv.solve(fv.ControlProblem(**given | change))
