"""Families of hard problems with independent answers, for the tests of the default solver."""

import numpy as np
import skfem
from scipy import optimize
from skfem.helpers import dot, grad

import funcvi as fv

LAPLACE = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))


def shaw(t, s):
    t, s = np.pi * (t - 0.5), np.pi * (s - 0.5)
    return np.pi * ((np.cos(t) + np.cos(s)) * np.sinc(np.sin(t) + np.sin(s))) ** 2


KERNELS = {
    "gaussian": lambda t, s: np.exp(-((t - s) ** 2) / 0.01),
    "laplace": lambda t, s: np.exp(-(10 ** (3 * t - 2)) * 10 ** (2 * s - 1)),
    "shaw": shaw,
    "green": lambda t, s: np.minimum(t, s) - t * s,
}


def columns(operator, V):
    return np.array([operator(unit) for unit in np.eye(V.dim)]).T


def first_kind(kernel, cells, share):
    """K, data with 0.1% noise from two bumps, and a = share·‖K‖²."""
    V = fv.L2.interval(0, 1, cells, 0)
    K = fv.IntegralOperator(V, KERNELS[kernel])
    y = K(V.discretize(lambda t: np.exp(-200 * (t - 0.3) ** 2) + np.exp(-400 * (t - 0.7) ** 2) / 2))
    y += 1e-3 * np.abs(y).max() * np.random.default_rng(0).standard_normal(V.dim)
    return V, K, y, share * K.norm() ** 2


def nonnegative_fit(V, K, y, a):
    """Least squares on the support that funcvi finds, proven optimal by the signs.

    The ``nnls`` of SciPy 1.12 is too inaccurate to serve here.
    """
    support = fv.solve(fv.Problem(V, a + K.adjoint @ (K - y), fv.Box(V, 0))).x > 0
    roots, x = np.sqrt(V.weights), np.zeros(V.dim)
    matrix = np.vstack([roots[:, None] * columns(K, V), np.sqrt(a) * np.diag(roots)])
    data = np.append(roots * y, 0 * y)
    x[support] = np.linalg.lstsq(matrix[:, support], data, rcond=None)[0]
    assert x[support].min() > 0
    assert ((matrix @ x - data) @ matrix)[~support].min() > 0
    return x


def random_affine(seed):
    """(V, M, x*, force at x*, set for a scale of x): strongly monotone, with a condition to 1e6."""
    rng = np.random.default_rng(seed)
    n, kind = int(rng.integers(2, 41)), seed % 5
    V, basis = fv.Euclidean(n), np.linalg.qr(rng.standard_normal((n, n)))[0]
    condition, skew = 10 ** rng.uniform(0, 6), rng.standard_normal((n, n))
    spectrum = condition ** -np.r_[0, rng.choice([rng.random(n - 2), rng.integers(0, 2, n - 2)]), 1]
    matrix = (basis * spectrum) @ basis.T + rng.choice([0, 0, 1e-3, 0.3]) * (skew - skew.T) / n
    x, force = rng.standard_normal(n), np.zeros(n)
    if kind in (1, 2, 4):
        x[0], upper = 0.7, 1.0 if kind == 2 else np.inf
        x = np.clip(x, 0, upper)
        force = rng.random(n) * (1.0 * (x == 0) - (x == upper)) + (kind == 4) * rng.normal()
    elif kind == 3:
        force = -x * 10 ** rng.uniform(-6, 0)
    sets = [
        lambda unit: None,
        lambda unit: fv.Box(V, 0),
        lambda unit: fv.Box(V, 0, unit),
        lambda unit: fv.Ball(V, unit * V.norm(x)),
        lambda unit: fv.Simplex(V, unit * x.sum()),
    ]
    return V, matrix, x, force, sets[kind]


def scaled_affine(seed, gain, unit, as_matrix=False):
    """That problem with A multiplied by ``gain`` and x by ``unit``, and its solution."""
    V, matrix, x, force, constraint = random_affine(seed)
    matrix, rhs = gain * matrix, gain * unit * (matrix @ x - force)
    if as_matrix:
        return fv.Problem(V, matrix, constraint(unit), rhs=rhs), unit * x
    return fv.Problem(V, lambda y: matrix @ y - rhs, constraint(unit)), unit * x


def simplex_projection(x):
    ordered = np.sort(x)[::-1]
    return np.maximum(x - np.max((np.cumsum(ordered) - 1) / np.arange(1, x.size + 1)), 0)


def matrix_game(size, seed, own_set):
    """The problem, the payoff matrix, and the game's value by linear programming."""
    payoff, V = np.random.default_rng(seed).standard_normal((size, size)), fv.Euclidean(2 * size)

    class Strategies:
        def project(self, x):
            return np.concatenate([simplex_projection(part) for part in np.split(x, 2)])

    totals = [fv.Hyperplane(V, row, 1) for row in np.repeat(np.eye(2), size, axis=1)]
    constraint = Strategies() if own_set else fv.Intersection(V, fv.Box(V, 0), *totals)
    value = optimize.linprog(
        np.r_[np.zeros(size), 1],
        np.c_[payoff.T, -np.ones(size)],
        np.zeros(size),
        np.r_[np.ones(size), 0][None],
        1,
        [(0, None)] * size + [(None, None)],
    ).fun
    problem = fv.Problem(V, lambda z: np.r_[payoff @ z[size:], -z[:size] @ payoff], constraint)
    return problem, payoff, value


def unit_square(cells, element=None):
    line = np.linspace(0, 1, cells + 1)
    return skfem.Basis(skfem.MeshTri.init_tensor(line, line), element or skfem.ElementTriP1())
