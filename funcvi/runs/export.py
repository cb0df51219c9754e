"""Solutions as VTK files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from funcvi.operators.integral import function_space
from funcvi.runs.result import Result, element_of
from funcvi.support.files import PathLike, replacing
from spaces import Space
from spaces.checks import Array, Sparse
from spaces.functions import FunctionSpace
from spaces.mesh.finite_elements import FiniteElements
from spaces.space import ElementLike


def write_vtk(path: PathLike, space: Space, x: Result | ElementLike) -> None:
    """Write an element to a .vtu or .vtk file, as the point data "solution".

    A result that has "multiplier" and "contact" adds them. Cells of degree above 1 are
    subdivided, and jumps between cells are kept.
    """
    import meshio

    space, suffix = function_space(space, "write_vtk"), Path(path).suffix.lower()
    if suffix not in (".vtu", ".vtk"):
        raise ValueError(f"path must end in .vtu or .vtk, not {suffix!r}")
    fields = {"solution": space.with_boundary(element_of(space, x))}
    if isinstance(x, Result) and x.multiplier is not None and x.contact is not None:
        for name, values in (("multiplier", x.multiplier), ("contact", 1.0 * x.contact)):
            fields[name] = space.with_boundary(values) - space.with_boundary(0 * values)
    points, cells, values_at = _pieces(space)
    data = {name: (values_at @ full).reshape(points.shape[1], -1) for name, full in fields.items()}
    mesh = meshio.Mesh(
        _in_three_dimensions(points.T),
        cells,
        point_data={
            k: v[:, 0] if v.shape[1] == 1 else _in_three_dimensions(v) for k, v in data.items()
        },
    )
    with replacing(path) as temporary:
        meshio.write(temporary, mesh, file_format=suffix[1:])


def _in_three_dimensions(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, max(3 - rows.shape[1], 0))))


def _pieces(space: FunctionSpace) -> tuple[Array, Any, Sparse]:
    """Points, meshio's cells, and the matrix that evaluates at the points."""
    elements = space.mesh_basis
    if not isinstance(elements, FiniteElements):
        edges, inside = elements.breakpoints, np.linspace(1e-9, 1 - 1e-9, 2 * space.degree + 2)
        t = edges[:-1, None] + np.diff(edges)[:, None] * inside
        first = np.arange(t.size).reshape(t.shape)[:, :-1].ravel()
        return (
            t.reshape(1, -1),
            [("line", np.column_stack([first, first + 1]))],
            elements.probe(t.ravel()),
        )
    from skfem.io.meshio import to_meshio

    mesh, every = space.basis.mesh, np.arange(space.cells)
    linear: Any = next(kind for kind in type(mesh).__mro__ if kind.__name__.endswith("1"))
    pattern = linear.init_refdom().refined(int(space.degree > 1))
    samples = elements.samples(pattern.p, np.ones(pattern.nvertices), every)
    points, values_at = np.atleast_2d(samples.points), samples.values
    block = to_meshio(pattern).cells[0]
    cells = (every[:, None, None] * pattern.nvertices + block.data).reshape(-1, block.data.shape[1])
    if elements.continuous:
        rounded = np.round((points - points.min()) / np.ptp(points), 12)
        _, kept, shared = np.unique(rounded, axis=1, return_index=True, return_inverse=True)
        rows = (kept[:, None] * space.components + np.arange(space.components)).ravel()
        points, cells, values_at = points[:, kept], shared.ravel()[cells], values_at[rows]
    return points, [(block.type, cells)], values_at
