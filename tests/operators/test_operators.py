import math
import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr
from support import SPACES, graded

import funcvi as fv


def gaussian(t, s):
    return np.exp(-((t - s) ** 2))


def plain_galerkin(V, kernel, x, points=400):
    """∫ k(t, s) x(s) ds by a fine Gauss rule, projected onto V."""
    nodes, weights = np.polynomial.legendre.leggauss(points // 10)
    edges = graded(10)
    s = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    w = (np.diff(edges)[:, None] * weights / 2).ravel()
    return V.discretize(lambda t: kernel(t[:, None], s) @ (w * V.evaluate(x, s)))


@pytest.mark.parametrize(("degree", "continuous"), [(0, False), (3, False), (1, True), (2, True)])
def test_smooth_kernel_agrees_with_plain_quadrature(degree, continuous):
    V = fv.L2.interval(0, 1, cells=graded(10), degree=degree, continuous=continuous)
    x = np.random.default_rng(6).standard_normal(V.dim)

    def kernel(t, s):
        return np.sin(3 * t - s**2) / (2 + t * s)

    assert V.distance(fv.IntegralOperator(V, kernel)(x), plain_galerkin(V, kernel, x)) < 1e-12


def test_nonlinearity_against_a_closed_form():
    V = fv.L2.interval(0, 1, cells=graded(20), degree=3)
    K = fv.IntegralOperator(V, lambda t, s: t * s, nonlinearity=np.exp)
    assert V.error(K(V.discretize(lambda t: t)), lambda t: t) < 1e-12  # ∫ s eˢ ds = 1


def test_components_are_integrated_separately():
    V = fv.L2.interval(0, 1, cells=5, degree=1, components=2)
    x = V.discretize(lambda t: (1, t))
    assert V.error(fv.IntegralOperator(V, lambda t, s: t)(x), lambda t: (t, t / 2)) < 1e-13
    total = fv.IntegralOperator(V, lambda t, s: 1, volterra=True)(x)
    assert V.distance(total, V.discretize(lambda t: (t, t**2 / 2))) < 1e-13


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
def test_tolerance_is_met_without_the_dense_matrix(tol):
    V = fv.L2.interval(0, 1, cells=20_000, degree=1)
    tracemalloc.start()
    K = fv.IntegralOperator(V, gaussian, tol=tol)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = np.vectorize(lambda t: math.sqrt(math.pi) / 2 * (math.erf(t) + math.erf(1 - t)))
    assert np.abs(K(np.ones(V.dim)) - exact(V.nodes)).max() < tol
    assert peak < 0.005 * 8 * V.dim**2


def test_a_kernel_that_does_not_compress_gets_the_right_answer():
    V = fv.L2.interval(0, 1, cells=300, degree=2)
    K = fv.IntegralOperator(V, lambda t, s: np.cos(600 * t * s))
    assert V.distance(K(np.ones(V.dim)), V.discretize(lambda t: np.sinc(600 * t / np.pi))) < 1e-12


def test_a_kernel_that_cannot_fit_is_refused():
    V = fv.L2.interval(0, 1, cells=500_000, degree=1)
    with pytest.raises(fv.MemoryLimitError, match=r"compresses poorly.*FUNCVI_MEMORY_GIB"):
        fv.IntegralOperator(V, lambda t, s: np.cos(1e7 * t * s))


def test_zero_kernel():
    V = fv.L2.interval(0, 1, cells=4)
    for volterra in (False, True):
        assert not fv.IntegralOperator(V, lambda t, s: 0, volterra=volterra)(np.ones(V.dim)).any()


@pytest.mark.parametrize("kind", ["graded", "continuous-2", "components"])
@pytest.mark.parametrize("volterra", [False, True])
def test_adjoint_and_linear_operator(kind, volterra):
    V = SPACES[kind]()
    K = fv.IntegralOperator(V, lambda t, s: np.exp(t - 2 * s), volterra=volterra)
    A = 3 - K @ K.adjoint / 5 + 2 * K
    x, y = np.random.default_rng(7).standard_normal((2, V.dim))
    assert A(x) == pytest.approx(3 * x - K(K.adjoint(x)) / 5 + 2 * K(x))
    assert V.inner(A(x), y) == pytest.approx(V.inner(x, A.adjoint(y)), rel=1e-11)
    matrix = A.as_linear_operator()
    assert y @ matrix.matvec(x) == pytest.approx(x @ matrix.rmatvec(y), rel=1e-11)
    assert lsqr(matrix, A(x), atol=1e-14, btol=1e-14, iter_lim=500)[0] == pytest.approx(x, abs=1e-8)


def test_a_nonlinear_operator_has_no_adjoint():
    V = SPACES["graded"]()
    with pytest.raises(TypeError, match="not linear"):
        _ = (1 + fv.IntegralOperator(V, gaussian, np.tanh)).adjoint


@pytest.mark.parametrize(
    "kind", ["euclidean", "graded", "continuous-1", "continuous-2", "triangles"]
)
def test_an_increasing_pointwise_function_is_monotone(kind):
    V = SPACES[kind]()
    A, rng = fv.Pointwise(V, lambda x: np.maximum(x, 0) ** 3), np.random.default_rng(8)
    for x, y in rng.standard_normal((20, 2, V.dim)):
        assert V.inner(A(x) - A(y), x - y) >= 0


@pytest.mark.parametrize("continuous", [False, True])
def test_pointwise_with_position_and_components(continuous):
    V = fv.L2.interval(0, 1, cells=3, degree=2, components=2, continuous=continuous)
    A = fv.Pointwise(V, lambda t, x: (t * x[1], x[0] ** 2))
    assert V.error(A(V.discretize(lambda t: (t, 2))), lambda t: (2 * t, t**2)) < 1e-13
