"""Boxes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from funcvi.sets.base import Constraints, ConvexSet
from funcvi.sets.complementarity import BoundedSystem
from spaces import Space
from spaces.checks import Array, frozen
from spaces.linear.systems import SparseSystem
from spaces.space import ElementLike


class Box(ConvexSet):
    """The elements with lower ≤ x ≤ upper at every node.

    A bound is a number, an array or a function, and may be infinite or None.
    """

    def __init__(
        self, space: Space, lower: ElementLike | None = None, upper: ElementLike | None = None
    ) -> None:
        super().__init__(space)
        self.lower = _bound(space, -np.inf if lower is None else lower, "lower")
        self.upper = _bound(space, np.inf if upper is None else upper, "upper")
        crossed = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if crossed.any():
            first = int(crossed.argmax())
            raise ValueError(
                f"the box is empty: at coefficient {first}, lower = {self.lower[first]:g} and "
                f"upper = {self.upper[first]:g}"
            )
        self._latest: Array | None = None

    @cached_property
    def _system(self) -> BoundedSystem:
        gram = SparseSystem(self.space.gram, mass_like=self.space.is_mass_like)
        return BoundedSystem(gram, self.lower, self.upper)

    def explicit_terms(self) -> Constraints:
        return Constraints(self.lower, self.upper)

    def raw_project(self, x: Array) -> Array:
        clipped = self.space.raw_clip(x, self.lower, self.upper)
        # Clipping is the projection only where the Gram matrix is diagonal.
        if self.space.weights is not None or np.array_equal(clipped, x):
            return clipped
        if not np.isfinite(x).all():
            return np.full_like(x, np.nan)
        start = clipped if self._latest is None else self._latest
        projected = self._system.solve(start, self.space.dual(start - x))
        self._latest = projected.copy()
        return projected


def _bound(space: Space, bound: ElementLike, name: str) -> Array:
    values = space.as_nodal(bound, name)
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN; where there is no bound, use an infinite value")
    return frozen(values)
