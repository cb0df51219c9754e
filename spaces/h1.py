"""Functions with square-integrable gradients, and Dirichlet data."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spaces.checks import Array, Indices, Sparse, choose, frozen, require_finite
from spaces.functions import FunctionSpace, weighted_norm
from spaces.linear.sparse import LinearSolver
from spaces.mesh.elements import Elements, Samples
from spaces.mesh.finite_elements import FiniteElements
from spaces.sampling import Sampler
from spaces.space import ElementLike

#: The step of numerical derivatives, relative to the cell.
_STEP = 2.0**-14


class H1(FunctionSpace):
    """H¹ on a continuous scikit-fem basis, with the inner product ∫ ∇x·∇y + xy.

    ``dirichlet``, a number or a function, gives the values on ``boundary``: names of the mesh's
    boundaries, a test on facet midpoints, facet indices, or by default all of it. An element
    holds the other coefficients only, and ``coefficients`` gives the whole vector.
    """

    mesh_basis: FiniteElements

    def __init__(
        self, basis: Any, *, dirichlet: ElementLike | None = None, boundary: Any = None
    ) -> None:
        elements = self.mesh_basis = (
            basis if isinstance(basis, FiniteElements) else FiniteElements(basis)
        )
        if not elements.continuous or elements.basis.basis[0][0].grad is None:
            raise ValueError(f"H1 needs continuous elements, not {type(basis.elem).__name__}")
        if dirichlet is None and boundary is not None:
            raise ValueError("boundary says where the Dirichlet data hold, so give dirichlet too")
        self._dirichlet, self._boundary = dirichlet, boundary
        self._lift, is_free = np.zeros(elements.size), np.ones(elements.size, bool)
        if dirichlet is not None:
            self._facets = _facets(elements.basis.mesh, boundary)
            is_free[elements.basis.get_dofs(self._facets).all()] = False
            self._lift[~is_free] = self._boundary_values(dirichlet, ~is_free)
        self.free_indices = np.flatnonzero(is_free)
        self.is_homogeneous, self.dim = not self._lift.any(), self.free_indices.size
        if self.dim == 0:
            raise ValueError("the Dirichlet data leave no unknowns: use a finer mesh")

    def _boundary_values(self, data: ElementLike, fixed: Any) -> Array:
        nodes = self.mesh_basis.nodes
        if nodes is None:
            if not np.isscalar(data) or data != 0:
                raise ValueError("dirichlet must be 0 unless the element is a Lagrange element")
            return np.zeros(fixed.sum())
        if isinstance(data, np.ndarray) and data.shape not in ((), self.point_shape):
            raise ValueError("dirichlet must be a number or a function, not an array of values")
        values = self.as_sampler(data, "dirichlet")(nodes[..., fixed[:: self.components]])
        return require_finite(values.T.ravel(), "dirichlet")

    @cached_property
    def nodes(self) -> Array:
        """The points at which the unknowns are the function's values."""
        return frozen(super().nodes[..., self.free_indices[:: self.components] // self.components])

    @cached_property
    def weights(self) -> None:
        return None

    @cached_property
    def gram(self) -> Sparse:
        return self.free_block(self.mesh_basis.stiffness() + self.full_mass)

    def error(
        self,
        x: ArrayLike,
        f: ElementLike,
        *,
        norm: str = "H1",
        gradient: Callable[..., Any] | None = None,
    ) -> float:
        """The distance from ``x`` to the function ``f`` itself, in the "H1" or the "L2" norm.

        Without ``gradient``, f is differentiated numerically, to about nine digits.
        """
        x, in_l2 = self.as_coefficients(x, "x"), choose(norm, ("H1", "L2"), "norm") == "L2"
        if self.is_coefficients(f, "f"):
            difference = x - self.as_element(f, "f")
            if not in_l2:
                return self.norm(difference)
            return math.sqrt(difference @ (self.free_block(self.full_mass) @ difference))
        full, function = self.with_boundary(x), self.as_sampler(f, "f")
        norms = [self._l2_error(full, function)]
        for samples in () if in_l2 else self.mesh_basis.fine_samples(derivatives=True):
            exact = require_finite(self._gradient(function, gradient, samples), "the gradient of f")
            for axis, matrix in enumerate(samples.derivatives):
                values = (matrix @ full).reshape(samples.weights.size, -1).T
                norms.append(weighted_norm(values - exact[..., axis, :], samples.weights))
        return math.hypot(*norms)

    def _gradient(self, f: Sampler, gradient: Callable[..., Any] | None, samples: Samples) -> Array:
        """With the direction on the last axis but one."""
        dimension, points = self.mesh_basis.dimension, samples.points
        if gradient is not None:
            shape = self.point_shape + (dimension,) * (dimension > 1)
            values = Sampler(gradient, "gradient", leading=[dimension > 1], value_shape=shape)(
                points
            )
            return values.reshape(*self.point_shape, dimension, -1)
        assert samples.cell_sizes is not None
        slopes = []
        for direction in np.eye(dimension):
            shift = (_STEP * direction[:, None] * samples.cell_sizes).reshape(points.shape)
            ahead, behind = points + shift, points - shift
            slopes.append((f(ahead) - f(behind)) / np.atleast_2d(ahead - behind).sum(axis=0))
        return np.stack(slopes, axis=-2)

    def error_resolution(self) -> float:
        return 1e-10 * math.pow(self.cells, 1 / self.mesh_basis.dimension)

    def _on(self, elements: Elements) -> H1:
        assert isinstance(elements, FiniteElements)
        boundary = self._boundary
        if boundary is not None:
            boundary = _inherited(self.basis.mesh, self._facets, elements.basis.mesh)
        return H1(elements, dirichlet=self._dirichlet, boundary=boundary)

    def with_boundary(self, x: Array) -> Array:
        full = self._lift.copy()
        full[self.free_indices] = x
        return full

    def on_unknowns(self, full: Array) -> Array:
        return full[self.free_indices]

    def free_block(self, matrix: Sparse) -> Sparse:
        return (
            matrix
            if self.dim == self._lift.size
            else matrix[self.free_indices][:, self.free_indices]
        )

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return LinearSolver(self.free_block(self.full_mass), mass_like=True)

    def _from_moments(self, moments: Array) -> Array:
        return self._mass_solver(self.on_unknowns(moments - self.full_mass @ self._lift))

    def integral_of_zero(self) -> float:
        return float((self.full_mass @ self._lift).sum())

    @cached_property
    def gram_diagonals(self) -> tuple[Array, Array]:
        mass, stiffness = map(self.on_unknowns, self.mesh_basis.diagonals())
        return mass + stiffness, self.mesh_basis.coercivity() * mass


def _facets(mesh: Any, boundary: Any) -> Indices:
    is_named = isinstance(boundary, str) or (
        isinstance(boundary, list | tuple | set) and all(isinstance(b, str) for b in boundary)
    )
    if boundary is None:
        facets = mesh.boundary_facets()
    elif callable(boundary):
        outer = mesh.boundary_facets()
        middles = mesh.p[:, mesh.facets[:, outer]].mean(axis=1)
        test = Sampler(boundary, "boundary", leading=[len(middles) > 1])
        facets = outer[test(middles if len(middles) > 1 else middles[0]) != 0]
    elif is_named:
        names, known = [boundary] if isinstance(boundary, str) else boundary, mesh.boundaries or {}
        facets = [f for name in names for f in known[choose(name, known, "boundary")]]
    else:
        facets = np.asarray(boundary)
        if facets.dtype.kind not in "iu" or np.any((facets < 0) | (facets >= mesh.nfacets)):
            raise ValueError(
                "boundary must be names, a function of the midpoints, or facet indices"
            )
    if np.size(facets) == 0:
        raise ValueError("boundary selects no facet of the mesh")
    return np.unique(np.asarray(facets, np.intp))


def _inherited(coarse: Any, facets: Indices, fine: Any) -> Indices:
    """The facets of a refined mesh that lie in the given ones; scikit-fem forgets them in 3-D."""
    from scipy.spatial import cKDTree

    corners = coarse.p[:, coarse.facets[:, facets]]
    centers = corners.mean(axis=1, keepdims=True)
    # A child's midpoint is halfway from a corner to the center, or the center of a triangle.
    middles = np.hstack([(corners + centers) / 2, *[centers] * (corners.shape[1] == 3)])
    tree = cKDTree(fine.p[:, fine.facets].mean(axis=1).T)
    return np.unique(tree.query(middles.reshape(len(middles), -1).T)[1]).astype(np.intp)
