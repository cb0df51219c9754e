"""Superposition operators."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from funcvi.operators.base import Operator
from spaces import L2, Space
from spaces.checks import Array, require_callable
from spaces.functions import FunctionSpace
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

    def apply(self, x: Array) -> Array:
        space, samples = self.space, self._samples
        if samples is None or not isinstance(space, FunctionSpace):
            return self._g(self._points, x.reshape(-1, self._components).T).T.flatten()
        values = self._g(samples.points, samples.interpolate(space.with_boundary(x)))
        return space.riesz(space.on_unknowns(samples.moments(values)))
