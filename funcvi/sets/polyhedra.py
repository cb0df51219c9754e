"""Sets given by linear constraints alone."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from funcvi.sets.base import Constraints, ConvexSet, ProjectionError
from funcvi.sets.dual import Cuts
from spaces import Space
from spaces.checks import EPSILON, Array, number, real_array
from spaces.space import ElementLike

_DAQP_ACTIVE, _DAQP_EQUALITY, _DAQP_INFINITY = 1, 5, 1e30


def normalized_cuts(space: Space, normals: list[Array], offsets: Array, *, equal: bool) -> Cuts:
    """Cuts with unit normals. Those that every element satisfies are dropped."""
    lengths = np.array([space.norm(normal) for normal in normals])
    impossible = (offsets == -np.inf) | (
        (lengths == 0) & ((offsets != 0) if equal else offsets < 0)
    )
    if impossible.any():
        raise ValueError(
            f"the set is empty: no element meets the offset {offsets[impossible][0]:g} "
            f"with a normal of length {lengths[impossible][0]:g}"
        )
    kept = (lengths > 0) & (offsets < np.inf)
    rows = np.reshape(normals, (len(normals), space.dim))[kept]
    return Cuts(
        rows / lengths[kept, None], offsets[kept] / lengths[kept], np.full(len(rows), equal)
    )


class LinearSet(ConvexSet):
    """The projection moves within the span of the normals, so it is a QP of their number."""

    def __init__(self, space: Space, cuts: Cuts) -> None:
        super().__init__(space)
        self.cuts = cuts
        self._cold = np.where(cuts.equalities, _DAQP_EQUALITY, 0).astype(np.intc)
        self._warm = self._cold
        if cuts.offsets.size > 1:
            self._span = _orthonormal_span(space, cuts.normals)
            self._rows = np.array([space.inners(self._span, normal) for normal in cuts.normals])

    def raw_project(self, x: Array) -> Array:
        cuts = self.cuts
        excess = cuts.excess(self.space, x)
        violation = float(np.where(cuts.equalities, np.abs(excess), excess).max(initial=0.0))
        if violation == 0:
            return x
        if excess.size == 1:
            return self.space.combine(1.0, x, -excess[0], cuts.normals[0])
        if not math.isfinite(violation):
            return np.full_like(x, np.nan)
        # DAQP's tolerances are absolute, so it gets the problem in units of the violation.
        rounding = 16 * EPSILON * self.space.norm(x) / violation
        if rounding >= 1:
            return x
        move: Array = violation * self._shortest_move(-excess / violation, rounding) @ self._span
        return x + move

    def explicit_terms(self) -> Constraints:
        return Constraints(cuts=(self.cuts,) * (self.cuts.offsets.size > 0))

    def _shortest_move(self, upper: Array, rounding: float) -> Array:
        import daqp

        rank, equal = len(self._span), self.cuts.equalities
        upper = np.minimum(upper, _DAQP_INFINITY)
        lower = np.where(equal, upper, -_DAQP_INFINITY)
        # The last attempt treats equalities as two inequalities, which may be dependent.
        for sense, slack in ((self._warm, 1e-13), (self._cold, 1e-12), (0 * self._cold, 1e-10)):
            move, _, flag, info = daqp.solve(
                np.eye(rank),
                np.zeros(rank),
                self._rows,
                upper,
                lower,
                sense.copy(),
                primal_tol=max(slack, rounding),
            )
            if flag == 1:
                active = np.where(np.asarray(info["lam"]) > 0, _DAQP_ACTIVE, 0)
                self._warm = np.where(equal, _DAQP_EQUALITY, active).astype(np.intc)
                return np.asarray(move)
        raise ProjectionError("the linear constraints contradict each other")


def _orthonormal_span(space: Space, normals: Array) -> Array:
    span, rank = np.empty((min(len(normals), space.dim), space.dim)), 0
    for normal in normals:
        rest = normal
        for _ in range(2 if rank else 0):  # twice, to stay orthogonal in floating point
            rest = rest - space.inners(span[:rank], rest) @ span[:rank]
        length = space.norm(rest)
        if length > 1e-13 and rank < len(span):
            span[rank], rank = rest / length, rank + 1
    return span[:rank]


def _single_cut(space: Space, normal: ElementLike, offset: float, *, equal: bool) -> Cuts:
    element = space.as_element(normal, "normal")
    if not element.any():
        raise ValueError("normal must not be zero")
    return normalized_cuts(space, [element], np.array([number(offset, "offset")]), equal=equal)


class HalfSpace(LinearSet):
    """The elements with ⟨normal, x⟩ ≤ offset."""

    def __init__(self, space: Space, normal: ElementLike, offset: float = 0.0) -> None:
        ConvexSet.__init__(self, space)
        super().__init__(space, _single_cut(space, normal, offset, equal=False))


class Hyperplane(LinearSet):
    """The elements with ⟨normal, x⟩ = offset."""

    def __init__(self, space: Space, normal: ElementLike, offset: float = 0.0) -> None:
        ConvexSet.__init__(self, space)
        super().__init__(space, _single_cut(space, normal, offset, equal=True))


class Polyhedron(LinearSet):
    """The elements with ⟨normals[i], x⟩ ≤ offsets[i] for every i; in ℝⁿ that is Qx ≤ b."""

    def __init__(self, space: Space, normals: Iterable[ElementLike], offsets: ArrayLike) -> None:
        ConvexSet.__init__(self, space)
        normals = normals.toarray() if hasattr(normals, "toarray") else normals
        if not isinstance(normals, Iterable) or getattr(normals, "ndim", 2) != 2:
            raise TypeError("normals must be a list of elements, or a matrix with one in each row")
        rows = [space.as_element(normal, f"normals[{i}]") for i, normal in enumerate(normals)]
        limits = real_array(offsets, "offsets")
        if limits.shape not in ((), (len(rows),)) or np.isnan(limits).any():
            raise ValueError(f"offsets must be one number for each of the {len(rows)} normals")
        limits = np.broadcast_to(limits, len(rows))
        super().__init__(space, normalized_cuts(space, rows, limits, equal=False))
        self._refuse_if_empty()
