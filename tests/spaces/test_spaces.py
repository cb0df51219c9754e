import math

import numpy as np
import pytest
import quadpy
from support import SPACES, dense_gram, graded, orders

import funcvi as fv

KINDS = [(0, False), (1, False), (2, False), (3, False), (1, True), (2, True)]


@pytest.mark.parametrize("kind", SPACES)
def test_vector_operations_follow_from_the_inner_product(kind):
    V = SPACES[kind]()
    gram = dense_gram(V)
    a, b, c, d = np.random.default_rng(1).standard_normal((4, V.dim))
    assert np.linalg.eigvalsh(gram).min() > 0
    assert V.gram.toarray() == pytest.approx(gram, abs=1e-13)
    assert V.riesz(gram @ a) == pytest.approx(a, abs=1e-10)
    assert V.distance(a, b) == pytest.approx(math.sqrt((a - b) @ gram @ (a - b)))
    assert V.inners(np.array([a, b]), c) == pytest.approx([a @ gram @ c, b @ gram @ c])
    assert V.combine(2, a, -1, b, 0.5, c) == pytest.approx(2 * a - b + 0.5 * c)
    left, right = a - b, c - d
    expected = [left @ gram @ left, left @ gram @ right, right @ gram @ right]
    assert V.difference_products(a, b, c, d) == pytest.approx(expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fv.Euclidean(250_001),
        lambda: fv.L2.interval(0, 3, cells=83_335, degree=2),
        lambda: fv.L2.interval(0, 1, cells=graded(125_001), degree=1),
    ],
)
def test_fused_kernels_agree_with_numpy(make):
    V = make()
    w = V.gram.diagonal()
    a, b, c, d, e = np.random.default_rng(2).random((5, V.dim))
    assert V.inner(a, b) == pytest.approx(np.sum(w * a * b), rel=1e-12)
    assert V.distance(a, b) == pytest.approx(np.sum(w * (a - b) ** 2) ** 0.5, rel=1e-12)
    expected = [np.sum(w * p * q) for p, q in [(a - b, a - b), (a - b, c - d), (c - d, c - d)]]
    assert V.difference_products(a, b, c, d) == pytest.approx(expected, rel=1e-9)
    terms = [2, a, -1, b, 3, c, 0.5, d, -4, e]
    for count in range(2, 11, 2):
        total = sum(terms[k] * terms[k + 1] for k in range(0, count, 2))
        assert np.abs(V.combine(*terms[:count]) - total).max() < 1e-14
    assert np.array_equal(fv.Box(V, 0.2, 0.7).project(a), np.clip(a, 0.2, 0.7))
    a[-1] = np.nan
    assert math.isnan(V.inner(a, b))
    with pytest.raises(ValueError, match="shape"):
        V.inner(a[:-1], b)


@pytest.mark.parametrize(("degree", "continuous"), KINDS)
def test_inner_product_of_polynomials_is_exact(degree, continuous):
    V = fv.L2.interval(0, 1, cells=graded(5, 3), degree=degree, continuous=continuous)
    x = V.discretize(lambda t: t**degree)
    assert V.inner(x, x) == pytest.approx(1 / (2 * degree + 1), rel=1e-13)
    assert x == pytest.approx(V.nodes**degree, abs=1e-12)
    points = np.array([0, 0.123, 1])
    assert V.evaluate(x, points) == pytest.approx(points**degree, abs=1e-12)


@pytest.mark.parametrize(("degree", "continuous"), KINDS)
def test_projection_error_falls_at_order_degree_plus_one(degree, continuous):
    V = fv.L2.interval(0, 1, cells=graded(16), degree=degree, continuous=continuous)
    errors = [W.error(W.discretize(np.exp), np.exp) for W in (V, V.refined(), V.refined(2))]
    assert orders(errors)[-1] == pytest.approx(degree + 1, abs=0.1)


def test_discretize_is_the_projection_and_error_the_distance_to_the_function():
    V = fv.L2.interval(0, 1, cells=1, degree=0)
    x = V.discretize(lambda t: t**2)
    assert x == pytest.approx([1 / 3])
    assert V.error(x, lambda t: t**2) == pytest.approx(math.sqrt(1 / 5 - 1 / 9))


def test_log_is_never_evaluated_at_the_end():
    V = fv.L2.interval(0, 1, cells=np.append(0, 0.5 ** np.arange(40, -1, -1)), degree=8)
    assert V.norm(V.discretize(np.log)) == pytest.approx(math.sqrt(2), rel=1e-9)
    assert np.all(np.diff(V.nodes) > 0)


@pytest.mark.parametrize(("degree", "continuous"), KINDS)
def test_transfer_is_the_orthogonal_projection(degree, continuous):
    V = fv.L2.interval(0, 1, cells=graded(7), degree=degree, continuous=continuous)
    x = np.random.default_rng(3).standard_normal(V.dim)
    fine = V.refined()
    assert fine.transfer(V.transfer(x, fine), V) == pytest.approx(x, abs=1e-11)
    other = fv.L2.interval(0, 1, cells=3, degree=1)
    y = np.random.default_rng(4).standard_normal(other.dim)
    assert other.inner(V.transfer(x, other), y) == pytest.approx(V.inner(x, other.transfer(y, V)))


@pytest.mark.parametrize("continuous", [False, True])
def test_components(continuous):
    V = fv.L2.interval(0, 1, cells=5, degree=2, components=2, continuous=continuous)
    x = V.discretize(lambda t: (t**2, 3))
    assert V.norm(x) ** 2 == pytest.approx(1 / 5 + 9)
    assert V.evaluate(x, [0.1, 0.5, 0.9]) == pytest.approx(np.array([[0.01, 0.25, 0.81], [3] * 3]))
    assert V.error(x, lambda t: np.array([t**2, 0 * t])) == pytest.approx(3)
    assert V.discretize([lambda t: t**2, 3]) == pytest.approx(x)
    assert V.evaluate(V.discretize([1, 2]), 0.3) == pytest.approx([1, 2])


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("scheme", ["gauss_lobatto", "gauss_legendre", "gauss_kronrod"])
def test_quadpy_schemes(scheme, continuous):
    rule = getattr(quadpy.c1, scheme)(5)
    V = fv.L2.interval(0, 2, cells=3, degree=2, quadrature=rule, continuous=continuous)
    seen = []
    x = V.discretize(lambda t: seen.append(t) or t**2)
    assert V.norm(x) ** 2 == pytest.approx(32 / 5)
    assert np.sort(seen[0][seen[0] < 2 / 3 - 1e-9])[:4] == pytest.approx(
        np.sort(rule.points + 1)[:4] / 3
    )


def test_lobatto_rules_lump_the_gram_matrix():
    V = fv.L2.interval(0, 1, 4, 1, continuous=True, quadrature=quadpy.c1.gauss_lobatto(2))
    assert V.weights == pytest.approx([1 / 8, 1 / 4, 1 / 4, 1 / 4, 1 / 8])
    W = fv.L2.interval(0, 1, 1, 2, quadrature=quadpy.c1.gauss_lobatto(3))
    assert W.nodes == pytest.approx([0, 0.5, 1])
    with pytest.raises(ValueError, match="too coarse"):
        fv.L2.interval(0, 1, 4, 3, quadrature=quadpy.c1.gauss_lobatto(3))


@pytest.mark.parametrize("n", [1, 10, 1000])
def test_sequence_error_counts_the_tail(n):
    V = fv.SequenceSpace(n)
    x = V.discretize(lambda i: 1 / i)
    tail = math.pi**2 / 6 - sum(1 / i**2 for i in range(1, n + 1))
    assert V.error(x, lambda i: 1 / i) == pytest.approx(math.sqrt(tail), rel=1e-7)
    assert V.error(0 * x, lambda i: 1 / 2**i) == pytest.approx(3**-0.5)
    assert np.array_equal(V.transfer(x, V.refined()), np.append(x, np.zeros(n)))
    with pytest.raises(ValueError, match="not in ℓ₂"):
        V.error(x, lambda i: i**-0.5)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_norm_survives_underflow_and_overflow(size):
    with np.errstate(over="ignore"):
        assert fv.Euclidean(2).norm(size * np.array([3.0, 4.0])) / size == pytest.approx(5)
