"""Superposition operators."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from funcvi.operators.base import STEP, Operator
from spaces import L2, Space
from spaces.checks import Array, require_callable
from spaces.functions import FunctionSpace
from spaces.linear.matrix import Matrix
from spaces.sampling import Sampler


class PointwiseFunction:
    """A user's g(x) or g(t, x), applied to values that have a row for each component."""

    def __init__(self, g: Callable[..., Any], name: str, components: int, dimension: int) -> None:
        require_callable(g, name)
        self._takes_position, self._is_vector = required_arguments(g) == 2, components > 1
        leading = [dimension > 1, self._is_vector][not self._takes_position :]
        shape = (components,) if self._is_vector else ()
        self._sampler = Sampler(g, name, leading=leading, value_shape=shape)

    def __call__(self, points: Array, values: Array) -> Array:
        x = values if self._is_vector else values[0]
        result = self._sampler(points, x) if self._takes_position else self._sampler(x)
        return result if self._is_vector else result[None]

    def slopes(self, points: Array, values: Array, inward: Array | None) -> Array:
        """∂gᵢ/∂xⱼ at each point, with shape (points, i, j), by one-sided differences."""
        here, slopes = self(points, values), np.zeros((values.shape[1], len(values), len(values)))
        for j, row in enumerate(values):
            steps = inward_steps(row, None if inward is None else inward[j])
            column = self._slope(points, values, here, j, steps)
            if inward is None and not np.isfinite(column).all():
                other = self._slope(points, values, here, j, -steps)
                column = np.where(np.isfinite(column), column, other)
            slopes[:, :, j] = column.T
        return slopes

    def _slope(self, points: Array, values: Array, here: Array, j: int, steps: Array) -> Array:
        near, far = values.copy(), values.copy()
        near[j] += steps
        steps = near[j] - values[j]
        far[j] += 2 * steps
        with np.errstate(all="ignore"):
            change = 4 * (self(points, near) - here) - (self(points, far) - here)
        return np.asarray(change / np.where(steps == 0, np.inf, 2 * steps))


def inward_steps(x: Array, inward: Array | None) -> Array:
    """A step for each value that its rounding resolves, within half of ``inward``."""
    steps = STEP * np.maximum(np.abs(x), 1e-3 * np.abs(x).max() or 1.0)
    return steps if inward is None else np.clip(inward / 2, -steps, steps)


def required_arguments(function: Callable[..., Any]) -> int:
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


class Pointwise(Operator):
    """The operator x ↦ g(x(t)), or g(t, x(t)) if ``g`` takes two arguments.

    It represents y ↦ ∫ g y under the space's quadrature, so an increasing g is monotone.
    """

    has_derivative = is_weak = True

    def __init__(self, space: Space, g: Callable[..., Any]) -> None:
        super().__init__(space)
        self._samples, self._components = None, 1
        if isinstance(space, FunctionSpace):
            elements = space.elements
            self._g = PointwiseFunction(g, "g", space.components, elements.dimension)
            self._components = space.components
            if isinstance(space, L2) and elements.weights is not None:
                self._points = space.nodes
            else:
                self._samples = elements.own_samples()
        else:
            self._g = PointwiseFunction(g, "g", 1, 1)
            self._points = np.arange(1.0, space.dim + 1)

    def _values(self, x: Array) -> Array:
        """At the points, with a row for each component."""
        if self._samples is None or not isinstance(self.space, FunctionSpace):
            return x.reshape(-1, self._components).T
        return self._samples.interpolate(self.space.with_boundary(x))

    def apply(self, x: Array) -> Array:
        if self._samples is None:
            return self._g(self._points, self._values(x)).T.flatten()
        return self.space.riesz(self.force(x))

    def force(self, x: Array) -> Array:
        space, samples = self.space, self._samples
        if samples is None or not isinstance(space, FunctionSpace):
            return super().force(x)
        return space.on_unknowns(samples.moments(self._g(samples.points, self._values(x))))

    def linearized(self, x: Array, inward: Array | None) -> Matrix:
        space, samples, values = self.space, self._samples, self._values(x)
        onward = None if inward is None else self._values(x + inward) - values
        slopes = self._g.slopes(self._points if samples is None else samples.points, values, onward)
        if samples is None and self._components == 1 and space.weights is not None:
            return Matrix(x.size, space.weights * slopes.ravel())
        slopes *= 1.0 if samples is None else samples.weights[:, None, None]
        starts = np.arange(len(slopes) + 1)
        blocks = sparse.bsr_array((slopes, starts[:-1], starts)).tocsr()
        if samples is None or not isinstance(space, FunctionSpace):
            return Matrix(x.size, entries=space.gram @ blocks)
        entries = sparse.csr_array(samples.values.T @ (blocks @ samples.values))
        return Matrix(x.size, entries=space.restricted(entries))
