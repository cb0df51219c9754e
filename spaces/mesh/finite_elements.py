"""scikit-fem bases behind the ``Elements`` interface."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from spaces.checks import Array, Indices, Sparse, frozen
from spaces.linear.sparse import least_eigenvalue
from spaces.memory import require_memory
from spaces.mesh.elements import Elements, Samples, halved, locate
from spaces.mesh.locator import Locator
from spaces.mesh.quadrature import Rule

_BATCH_POINTS = 2**18
#: The highest orders of scikit-fem's rules with positive weights, by the cell's vertex count.
_TRIANGLE_ORDERS, _TETRAHEDRON_ORDER = (6, 8, 10, 12), 7


def continuous_interval(
    breakpoints: Array, degree: int, components: int, rule: Rule | None
) -> FiniteElements:
    import skfem

    if degree not in (1, 2):
        raise ValueError(f"continuous elements have degree 1 or 2, not {degree}")
    if rule is not None and (rule.points.size <= degree or not rule.is_exact_to(2 * degree - 1)):
        raise ValueError(
            f"quadrature is too coarse for degree {degree}: it needs {degree + 1} points and "
            f"must be exact to degree {2 * degree - 1}"
        )
    element = skfem.ElementLineP1() if degree == 1 else skfem.ElementLineP2()
    if components > 1:
        element = skfem.ElementVector(element, components)
    quadrature = None if rule is None else (rule.points[None], rule.weights)
    basis = skfem.Basis(skfem.MeshLine(breakpoints), element, quadrature=quadrature)
    return FiniteElements(basis, own_rule_for_loads=rule is not None)


class FiniteElements(Elements):
    def __init__(self, basis: Any, *, own_rule_for_loads: bool = False) -> None:
        import skfem

        if not isinstance(basis, skfem.CellBasis):
            raise TypeError(
                f"basis must be a scikit-fem Basis(mesh, element), not {type(basis).__name__}"
            )
        if len(basis.basis[0]) > 1:
            raise ValueError("composite elements are not supported: use one field or ElementVector")
        if basis.tind is not None:
            raise ValueError("a basis on part of a mesh is not supported: use mesh.restrict(...)")
        self.basis, self._own_rule_for_loads = basis, own_rule_for_loads
        self.size, self.cells = int(basis.N), int(basis.nelems)
        self.dimension = int(basis.mesh.dim())
        self.components = int(np.prod(basis.basis[0][0].shape[:-2]))
        element = basis.elem
        self._scalar = element.elem if isinstance(element, skfem.ElementVector) else element
        is_tensor_product = self.dimension > 1 and basis.mesh.t.shape[0] == 2**self.dimension
        self.degree = int(element.maxdeg) // (self.dimension if is_tensor_product else 1)
        self.continuous = element.nodal_dofs > 0
        used = np.bincount(basis.element_dofs.ravel(), minlength=self.size)
        if used.min() == 0 or basis.mesh.p.shape[1] > basis.mesh.dofs.N:
            raise ValueError(
                "the mesh has vertices that belong to no cell: use mesh.remove_unused_nodes()"
            )

    @cached_property
    def nodes(self) -> Array | None:
        reference = np.asarray(getattr(self._scalar, "doflocs", np.nan), dtype=np.float64).T
        if not np.isfinite(reference).all() or not hasattr(self.basis, "doflocs"):
            return None
        first_cell = np.zeros(1, np.intp)
        values = [
            np.asarray(self._scalar.gbasis(self.basis.mapping, reference, j, first_cell)[0]).ravel()
            for j in range(reference.shape[1])
        ]
        identity = np.eye(len(values))
        if np.shape(values) != identity.shape or not np.allclose(values, identity, atol=1e-9):
            return None
        return frozen(self._points(np.array(self.basis.doflocs[:, :: self.components])))

    @cached_property
    def breakpoints(self) -> Array:
        return frozen(np.sort(self.basis.mesh.p[0]))

    @cached_property
    def mesh_width(self) -> float:
        points, cells = self.basis.mesh.p, self.basis.mesh.t
        squares = (((points[:, i] - points[:, j]) ** 2).sum(0) for i, j in combinations(cells, 2))
        return float(np.sqrt(max(square.max() for square in squares)))

    def mass(self) -> Sparse:
        return self._assembled([np.asarray(field[0]) for field in self.basis.basis])

    def stiffness(self) -> Sparse:
        """The matrix of ∫∇u·∇v."""
        return self._assembled([field[0].grad for field in self.basis.basis])

    def diagonals(self) -> tuple[Array, Array]:
        """Those of the mass and the stiffness matrix, at a fraction of their cost."""
        mass, stiffness, dx = np.zeros(self.size), np.zeros(self.size), self.basis.dx
        for (field,), dofs in zip(self.basis.basis, self.basis.element_dofs, strict=True):
            for total, values in ((mass, np.asarray(field)), (stiffness, field.grad)):
                values = values.reshape(-1, *dx.shape)
                total += np.bincount(
                    dofs, np.einsum("mcq,mcq,cq->c", values, values, dx), self.size
                )
        return mass, stiffness

    def coercivity(self) -> float:
        """A factor c with mass ≥ c·diag(mass). Affine cells share it; others get half."""
        first = np.array([np.asarray(field[0])[..., 0, :] for field in self.basis.basis])
        rows = (first * np.sqrt(np.abs(self.basis.dx[0]))).reshape(len(first), -1)
        # Too coarse a rule makes the mass matrix singular; in H¹ the gradients make up for it.
        return max(least_eigenvalue(rows @ rows.T), 1e-6) / (1 if self.basis.mesh.affine else 2)

    def _assembled(self, fields: Sequence[Array]) -> Sparse:
        fields = [field.reshape(-1, *self.basis.dx.shape) for field in fields]
        local = np.empty((len(fields), len(fields), self.cells))
        for i, field in enumerate(fields):
            weighted = field * self.basis.dx
            for j in range(i + 1):
                local[i, j] = local[j, i] = np.einsum("mcq,mcq->c", weighted, fields[j])
        dofs = self.basis.element_dofs
        rows, columns = (np.broadcast_to(a, local.shape).ravel() for a in (dofs[:, None], dofs))
        matrix = sparse.csr_array((local.ravel(), (rows, columns)), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def own_samples(self) -> Samples:
        return self.samples(self.basis.X, self.basis.W, np.arange(self.cells))

    def fine_samples(
        self, *, derivatives: bool = False, values_per_point: int = 1
    ) -> Iterator[Samples]:
        from skfem.quadrature import get_quadrature

        order = 2 * self.degree + 4
        if self.dimension == 1:
            order += 18 if self.cells < 2000 else 2
        elif self.basis.mesh.t.shape[0] == self.dimension + 1:
            triangle = next((n for n in _TRIANGLE_ORDERS if n >= order), min(order, 19))
            order = triangle if self.dimension == 2 else _TETRAHEDRON_ORDER
        points, weights = get_quadrature(self.basis.mesh.refdom, order)
        batches = min(
            -(-self.cells * weights.size * (1 + values_per_point // 16) // _BATCH_POINTS),
            self.cells,
        )
        for cells in np.array_split(np.arange(self.cells), batches):
            yield self.samples(points, weights, cells, derivatives)

    def load_samples(self) -> Iterator[Samples]:
        return iter([self.own_samples()]) if self._own_rule_for_loads else self.fine_samples()

    def samples(
        self, points: Array, weights: Array, cells: Indices, derivatives: bool = False
    ) -> Samples:
        """A rule on the reference cell, mapped to ``cells``."""
        mapping = self.basis.mapping
        fields = self._fields(points, cells)
        volumes = np.abs(mapping.detDF(points, tind=cells))
        located = self._points(mapping.F(points, tind=cells).reshape(self.dimension, -1))
        values = self._matrix([np.asarray(field) for field in fields], cells)
        if not derivatives:
            return Samples(located, (volumes * weights).ravel(), values)
        partials = tuple(
            self._matrix([field.grad[..., axis, :, :] for field in fields], cells)
            for axis in range(self.dimension)
        )
        sizes = volumes.ravel() ** (1 / self.dimension)
        return Samples(located, (volumes * weights).ravel(), values, partials, sizes)

    def _fields(self, points: Array, cells: Indices) -> list[Any]:
        element, mapping = self.basis.elem, self.basis.mapping
        if hasattr(self._scalar, "P"):
            # Elements of any degree cache their values by the shape of the points alone.
            element = type(element)(element.p) if element is self._scalar else element
        return [element.gbasis(mapping, points, j, cells)[0] for j in range(self.basis.Nbfun)]

    def _matrix(self, fields: Sequence[Array], cells: Indices) -> Sparse:
        """Rows by cell, point and component, from each local function's values there."""
        data = np.stack([f.reshape(self.components, cells.size, -1) for f in fields], axis=-1)
        data = np.moveaxis(data, 0, 2)
        columns = np.broadcast_to(self.basis.element_dofs[:, cells].T[:, None, None], data.shape)
        starts = np.arange(0, data.size + 1, len(fields))
        shape = (starts.size - 1, self.size)
        return sparse.csr_array((data.ravel(), columns.ravel(), starts), shape=shape)

    def random_points(self, count: int, seed: int) -> Array:
        """Points all over the domain, crowded toward the cells' faces and so toward its edge."""
        random, mesh = np.random.default_rng(seed), self.basis.mesh
        volumes = np.abs(self.basis.dx).sum(axis=1)
        cells = random.choice(self.cells, count, p=0.5 * volumes / volumes.sum() + 0.5 / self.cells)
        corners = mesh.p[:, mesh.t[:, cells]]
        # Cells that lie farthest in random directions hold the corners, where polynomials peak.
        centers = mesh.p[:, mesh.t[:, :: 1 + self.cells // 20_000]].mean(axis=1)
        outermost = (random.standard_normal((count // 8, len(centers))) @ centers).argmax(axis=1)
        corners[:, :, : count // 8] = mesh.p[:, mesh.t[:, outermost * (1 + self.cells // 20_000)]]
        return np.asarray((corners * random.dirichlet([0.5] * len(mesh.t), count).T).sum(axis=1))

    def _points(self, points: Array) -> Array:
        return np.asarray(points[0]) if self.dimension == 1 else points

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.basis.mesh, self.basis.mapping)

    def probe(self, points: Array, *, extrapolate: bool = False) -> Sparse:
        if self.dimension > 1:
            cells, local = self._locator(points, extrapolate=extrapolate)
            return self._matrix(
                [np.asarray(f) for f in self._fields(local[..., None], cells)], cells
            )
        mesh = self.basis.mesh
        cells = np.argsort(mesh.p[0, mesh.t].min(axis=0))[locate(self.breakpoints, points)]
        start, end = mesh.p[0, mesh.t[:, cells]]
        local = ((points - start) / (end - start))[None, :, None]
        return self._matrix([np.asarray(f) for f in self._fields(local, cells)], cells)

    def refined(self) -> FiniteElements:
        import skfem

        mesh, basis = self.basis.mesh, self.basis
        require_memory(
            2.0**self.dimension * basis.dx.size * basis.Nbfun * (2 + self.dimension),
            "the refined space",
        )
        is_plain_line = self.dimension == 1 and not mesh.boundaries
        finer = skfem.MeshLine(halved(self.breakpoints)) if is_plain_line else mesh.refined()
        basis = skfem.Basis(finer, basis.elem, quadrature=basis.quadrature)
        return FiniteElements(basis, own_rule_for_loads=self._own_rule_for_loads)
