"""Quadrature on the parts of a square that touch a singular diagonal."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from spaces.checks import Array
from spaces.mesh.quadrature import Rule, gauss, legendre


class DiagonalRule(NamedTuple):
    """Points given by s and by t − s, which keeps small distances exact.

    On cells of widths h and k, s = s₀ + k·along and t − s = h·across_t + k·across_s.
    ``moments`` maps the kernel's values to its mean against products of Legendre polynomials.
    """

    along: Array
    across_t: Array
    across_s: Array
    moments: Array


def _geometric(levels: int, points: int) -> tuple[Array, Array]:
    """Gauss panels on [4^−levels, 1], each a quarter of the one before."""
    upper = 0.25 ** np.arange(levels)
    nodes, weights = gauss(points).on_cells(upper / 4, upper)
    return nodes.ravel(), weights.ravel()


def _singular_part(r: Array, exponent: float) -> Array:
    """(r^−α − 1)/α, which turns into −log r as α → 0."""
    exponent = exponent or 1e-30
    return np.expm1(-exponent * np.log(r)) / exponent


@functools.lru_cache(maxsize=256)
def radial_rule(exponent: float, terms: int, depth: int) -> Rule:
    """A rule on [0, 1] for p(r) + r^−α q(r), with ``terms`` terms in each polynomial.

    ``depth`` geometric panels on the way to 0 let it cope with other exponents as well.
    """
    points, weights = gauss(terms // 2 + 1)
    if exponent > -1:
        base = gauss(2 * terms if terms < 9 else 2 * terms + 6)
        points, weights = base.points**3, 3 * base.points**2 * base.weights

        def family(r: Array) -> Array:
            smooth = legendre(r, terms)
            return np.hstack([smooth, smooth * _singular_part(r, exponent)[:, None]])

        nodes, masses = _geometric(30, terms // 2 + 16)
        rest = 0.25**30
        # One node integrates 1 and r^−α exactly on what the panels leave.
        last = rest * (np.exp(np.log1p(-exponent) / exponent) if exponent else np.exp(-1))
        exact = masses @ family(nodes) + rest * family(np.array([last]))[0]
        system = family(points).T * weights
        weights = weights * (1 + np.linalg.lstsq(system, exact - system.sum(1), rcond=1e-15)[0])
    nodes, masses = _geometric(depth, terms // 2 + 7)
    return Rule(np.append(points * 0.25**depth, nodes), np.append(weights * 0.25**depth, masses))


def _tabulated(u: Array, v: Array, weights: Array, order: int) -> Array:
    products = legendre(u, order)[:, :, None] * legendre(v, order)[:, None, :]
    return np.asarray(weights * products.reshape(u.size, -1).T)


def _tensor(first: Rule, second: Rule) -> tuple[Array, Array, Array]:
    radius, angle = np.meshgrid(first.points, second.points, indexing="ij")
    return radius.ravel(), angle.ravel(), np.outer(first.weights, second.weights).ravel()


@functools.lru_cache(maxsize=64)
def triangle_rule(exponent: float, order: int, degree: int, depth: int) -> DiagonalRule:
    """For s < t within one cell, and a kernel whose smooth factors have about ``degree``."""
    r, share, weights = _tensor(
        radial_rule(exponent, 2 * order + degree, depth), gauss(order + (degree + 1) // 2)
    )
    along = (1 - r) * share
    return DiagonalRule(along, r, 0 * r, _tabulated(along + r, along, weights * (1 - r), order))


@functools.lru_cache(maxsize=64)
def corner_rule(exponent: float, order: int, degree: int, depth: int) -> DiagonalRule:
    """For neighbouring cells: two triangles that collapse into the shared point, as Duffy's."""
    angles = order + (degree + 1) // 2 if exponent == -1 else order + degree + 1
    r, share, weights = _tensor(radial_rule(exponent, 2 * order + degree, depth), gauss(angles))
    u, back = np.append(r, r * share), np.append(r * share, r)
    return DiagonalRule(1 - back, u, back, _tabulated(u, 1 - back, np.tile(weights * r, 2), order))
