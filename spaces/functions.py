"""What all spaces of functions on a mesh share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from spaces.checks import Array, Indices, Sparse, real_array, require_finite, whole
from spaces.mesh.elements import Elements, Samples
from spaces.mesh.quadrature import gauss
from spaces.sampling import Sampler
from spaces.space import ElementLike, GramSpace, Space

_Self = TypeVar("_Self", bound="FunctionSpace")


class FunctionSpace(GramSpace):
    """Functions on a mesh.

    Points are 1-D arrays on an interval and have shape (d, n) in d > 1 dimensions. Values have
    shape (n,), or (components, n) if there are several.
    """

    mesh_basis: Elements
    #: Whether the element 0 is the function 0, which Dirichlet data can prevent.
    is_homogeneous = True

    @property
    def nodes(self) -> Array:
        """The points at which the coefficients are the function's values."""
        nodes = self.mesh_basis.nodes
        if nodes is None:
            raise ValueError(
                "this element's coefficients are not values at nodes: use a Lagrange element"
            )
        return nodes

    @property
    def components(self) -> int:
        return self.mesh_basis.components

    @property
    def degree(self) -> int:
        return self.mesh_basis.degree

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.mesh_basis.cells

    @property
    def mesh_width(self) -> float:
        """The diameter of the largest cell."""
        return self.mesh_basis.mesh_width

    @property
    def basis(self) -> Any:
        """The scikit-fem basis."""
        if not hasattr(self.mesh_basis, "basis"):
            raise AttributeError(f"{self!r} has no scikit-fem basis: pass continuous=True")
        return self.mesh_basis.basis

    def evaluate(self, x: ArrayLike, points: ArrayLike) -> Array:
        """The values of the element ``x`` at ``points``."""
        at = require_finite(real_array(points, "points"), "points")
        dimension = self.mesh_basis.dimension
        if dimension > 1 and at.shape[:1] != (dimension,):
            raise ValueError(f"points must have shape ({dimension}, n), not {at.shape}")
        shape = self.point_shape + at.shape[dimension > 1 :]
        full = self.with_boundary(self.as_coefficients(x, "x"))
        if at.size == 0:
            return np.zeros(shape)
        flat = at.reshape(dimension, -1) if dimension > 1 else at.ravel()
        values: Array = (self.mesh_basis.probe(flat) @ full).reshape(-1, self.components).T
        return values.reshape(shape)

    def coefficients(self, x: ArrayLike) -> Array:
        """The coefficients of all basis functions, Dirichlet values included, for scikit-fem."""
        return self.with_boundary(self.as_coefficients(x, "x").copy())

    def error(self, x: ArrayLike, f: ElementLike) -> float:
        """The distance from ``x`` to the function ``f`` itself, on a finer quadrature."""
        x = self.as_coefficients(x, "x")
        if self.is_coefficients(f, "f"):
            return self.distance(x, self.as_element(f, "f"))
        return self._l2_error(self.with_boundary(x), self.as_sampler(f, "f"))

    def refined(self: _Self, times: int = 1) -> _Self:
        """The same kind of space with every cell halved, ``times`` over."""
        space = self
        for _ in range(whole(times, "times", at_least=0)):
            space = space._on(space.mesh_basis.refined())
        return space

    def transfer(self, x: ArrayLike, target: FunctionSpace) -> Array:
        """The L² projection of ``x`` onto ``target``, a space on the same domain."""
        if not isinstance(target, FunctionSpace):
            raise TypeError(f"target must be a function space, not {target!r}")
        here, there = self.mesh_basis, target.mesh_basis
        if (here.dimension, here.components) != (there.dimension, there.components):
            raise ValueError(
                "target must have the same dimension of domain and the same components"
            )
        x = self.as_coefficients(x, "x")
        source = self.as_sampler(lambda points: self.extrapolated(x, points), "x")
        if here.dimension > 1:
            return target._projection(source, there.fine_samples())
        # Both functions are polynomials between the breakpoints of either mesh.
        start, end = there.breakpoints[[0, -1]]
        ends = np.union1d(np.clip(here.breakpoints, start, end), there.breakpoints)
        rule = gauss((here.degree + there.degree) // 2 + 1)
        points, weights = (a.ravel() for a in rule.on_cells(ends[:-1], ends[1:]))
        return target._projection(source, [Samples(points, weights, there.probe(points))])

    def __repr__(self) -> str:
        elements, domain = self.mesh_basis, f"in {self.mesh_basis.dimension} dimensions"
        if elements.dimension == 1:
            domain = f"on [{elements.breakpoints[0]:g}, {elements.breakpoints[-1]:g}]"
        cells = f"{self.cells} cells of degree {self.degree}"
        return f"{type(self).__name__}({cells} {domain}, {self.dim} unknowns)"

    def extrapolated(self, x: Array, points: Array) -> Array:
        """``evaluate``, continued a little outside: another mesh may bound another polygon."""
        values: Array = self.mesh_basis.probe(points, extrapolate=True) @ self.with_boundary(x)
        return values.reshape(-1, self.components).T.reshape(*self.point_shape, -1)

    @abstractmethod
    def _on(self: _Self, elements: Elements) -> _Self:
        """A space like this one on other elements."""

    def with_boundary(self, x: Array) -> Array:
        return x

    def on_unknowns(self, full: Array) -> Array:
        """The entries that belong to unknowns."""
        return full

    def free_block(self, matrix: Sparse) -> Sparse:
        """The rows and columns that belong to unknowns."""
        return matrix

    @cached_property
    def free_indices(self) -> Indices:
        """The indices of the unknowns among all coefficients."""
        return np.arange(self.dim)

    @property
    def line_order(self) -> Indices | None:
        if self.mesh_basis.dimension > 1 or self.mesh_basis.nodes is None:
            return None
        return np.argsort(np.repeat(self.nodes, self.components), kind="stable")

    @cached_property
    def rigid_columns(self) -> Array | None:
        count = self.components
        if count == 1 or self.mesh_basis.nodes is None:
            return None
        motions = list(np.tile(np.eye(count), self.dim // count))
        if count == self.mesh_basis.dimension:
            points = self.nodes - self.nodes.mean(axis=1, keepdims=True)
            points = np.repeat(points / np.abs(points).max(), count, axis=1)
            pairs = combinations(range(count), 2)
            motions += [points[i] * motions[j] - points[j] * motions[i] for i, j in pairs]
        return np.transpose(motions)

    @cached_property
    def full_mass(self) -> Sparse:
        return self.mesh_basis.mass()

    @abstractmethod
    def _from_moments(self, moments: Array) -> Array:
        """The element that has these integrals against the basis functions."""

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.components,) if self.components > 1 else ()

    def is_coefficients(self, f: ElementLike, name: str) -> bool:
        if _is_function(f):
            return False
        shape = real_array(f, name).shape
        return shape == (self.dim,) or shape not in ((), self.point_shape)

    def as_sampler(self, f: ElementLike, name: str) -> Sampler:
        """A function, a constant, or one of either for each component, as a function."""

        constant = [f] * self.components if np.isscalar(f) and self.components > 1 else f

        def by_component(points: Array) -> Any:
            parts = (self._scalar_sampler(part, name) for part in cast(list[Any], f))
            return [part(points) for part in parts]

        function = f if callable(f) else by_component if _is_function(f) else lambda _: constant
        leading = [self.mesh_basis.dimension > 1]
        return Sampler(function, name, leading=leading, value_shape=self.point_shape)

    def _scalar_sampler(self, f: Any, name: str) -> Sampler:
        return Sampler(
            f if callable(f) else lambda _: f, name, leading=[self.mesh_basis.dimension > 1]
        )

    def as_nodal(self, f: ElementLike, name: str) -> Array:
        if self.is_coefficients(f, name):
            return self.as_coefficients(f, name).copy()
        if np.isscalar(f) and self.mesh_basis.nodes is not None:
            return np.full(self.dim, real_array(f, name))
        return self.as_sampler(f, name)(self.nodes).T.flatten()

    def as_element(self, f: ElementLike, name: str) -> Array:
        if _is_function(f) or (self.mesh_basis.nodes is None and not self.is_coefficients(f, name)):
            return self._projection(self.as_sampler(f, name), self.mesh_basis.load_samples())
        return super().as_element(f, name)

    def _moments(self, f: Sampler, batches: Iterable[Samples]) -> Array:
        total = np.zeros(self.mesh_basis.size)
        for samples in batches:
            total += samples.moments(require_finite(f(samples.points), f.name))
        return total

    def as_load(self, density: ElementLike, name: str) -> Array:
        """The integrals of a function or constant against the unknowns' basis functions."""
        rule = (
            self.mesh_basis.load_samples()
            if _is_function(density)
            else [self.mesh_basis.own_samples()]
        )
        return self.on_unknowns(self._moments(self.as_sampler(density, name), rule))

    def _projection(self, f: Sampler, batches: Iterable[Samples]) -> Array:
        return self._from_moments(self._moments(f, batches))

    def _l2_error(self, full: Array, f: Sampler) -> float:
        norms = []
        for samples in self.mesh_basis.fine_samples():
            misfit = samples.interpolate(full) - require_finite(f(samples.points), "f")
            norms.append(weighted_norm(misfit, samples.weights))
        return math.hypot(*norms)

    def integral_element(self) -> Array:
        return self.riesz(self.as_load(1.0, "1"))

    def is_same_as(self, other: Space) -> bool:
        if isinstance(other, FunctionSpace) and self is not other and self.dim == other.dim:
            mine, theirs = self.mesh_basis.nodes, other.mesh_basis.nodes
            if mine is not None and theirs is not None and mine.shape == theirs.shape:
                extent = np.abs(mine).max()
                return np.allclose(mine, theirs, 0, 1e-14 * extent) and super().is_same_as(other)
        return super().is_same_as(other)


def _is_function(f: ElementLike) -> bool:
    return callable(f) or (isinstance(f, list | tuple) and any(map(callable, f)))


def weighted_norm(values: Array, weights: Array) -> float:
    largest = float(np.abs(values).max())
    if largest == 0 or not math.isfinite(largest):
        return largest
    return largest * math.sqrt(max(float(np.sum((values / largest) ** 2 * weights)), 0.0))
