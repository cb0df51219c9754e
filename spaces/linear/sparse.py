"""Solvers for sparse linear systems, chosen by the matrix's size and structure."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spaces.checks import EPSILON, Array, Mask, Sparse

#: Up to this size a sparse factorization beats multigrid on two-dimensional meshes.
_DIRECT_SIZE = 12_000
_KRYLOV_STEPS = 200


def diagonal_of(matrix: Sparse) -> Array | None:
    """The diagonal of a matrix that has nothing else, up to round-off."""
    diagonal: Array = matrix.diagonal()
    beside = abs(matrix).sum(axis=1).ravel() - np.abs(diagonal)
    return diagonal if np.all(beside <= 1e-14 * np.abs(diagonal)) else None


def least_eigenvalue(matrix: Array) -> float:
    """Of a dense symmetric matrix, once it is scaled to a unit diagonal."""
    roots = np.sqrt(matrix.diagonal())
    return float(np.linalg.eigvalsh(matrix / roots / roots[:, None])[0])


def is_symmetric(matrix: Sparse) -> bool:
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    image = matrix @ probe
    return bool(np.all(np.abs(image - matrix.T @ probe) <= 1e-13 * np.abs(matrix.diagonal())))


class LinearSolver:
    """Solves with one matrix many times. A singular matrix raises ``LinAlgError``.

    Small and one-dimensional systems are factorized. Large ones use a Krylov method with
    algebraic multigrid, or with the diagonal if ``mass_like``, and are factorized if that fails.
    """

    def __init__(self, matrix: Sparse, *, mass_like: bool = False) -> None:
        self._matrix = sparse.csr_matrix(matrix)
        self._mass_like = mass_like
        size = self._matrix.shape[0]
        self.is_direct = size <= _DIRECT_SIZE or self._matrix.nnz <= 4.01 * size

    def __getstate__(self) -> dict[str, Any]:
        # Factorizations cannot be pickled, and a worker process can make its own.
        return {key: vars(self)[key] for key in ("_matrix", "_mass_like", "is_direct")}

    def __call__(
        self, rhs: Array, guess: Array | None = None, *, rtol: float = 1e-13, atol: float = 0.0
    ) -> Array:
        """An iteration stops at ``rtol`` times the guess's residual, ``atol``, or rounding."""
        if not np.isfinite(rhs).all():
            return np.full_like(rhs, np.nan)
        if not self.is_direct:
            start = np.zeros_like(rhs) if guess is None else guess
            floor = 2 * EPSILON * float(np.linalg.norm(self._matrix.diagonal() * start))
            correction = self._iterate(rhs - self._matrix @ start, rtol, max(floor, atol))
            if correction is not None:
                return start + correction
            self.is_direct = True
        solution: Array = self._factors.solve(rhs) if rhs.size else rhs.copy()
        return solution

    def borrow(self, other: LinearSolver, theirs: Mask, mine: Mask) -> None:
        """Use the multigrid of a principal submatrix that differs from this one in a few rows.

        The masks select both from the whole matrix. Rows that it lacks get the diagonal.
        """
        from scipy.sparse.linalg import LinearOperator

        here, there, inverse = theirs[mine], mine[theirs], 1 / self._matrix.diagonal()
        multigrid = other._preconditioner

        def apply(residual: Array) -> Array:
            spread, out = np.zeros(there.size), inverse * residual
            spread[there] = residual[here]
            out[here] = multigrid.matvec(spread)[there]
            return np.asarray(out)

        self._preconditioner = LinearOperator(self._matrix.shape, apply, dtype=np.float64)

    @property
    def has_multigrid(self) -> bool:
        return not (self.is_direct or self._mass_like) and "_preconditioner" in vars(self)

    @cached_property
    def _symmetric(self) -> bool:
        return is_symmetric(self._matrix)

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu

        options: dict[str, Any] = {}
        if self._symmetric:
            options = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 0.01,
                "options": {"SymmetricMode": True},
            }
        try:
            return splu(self._matrix.tocsc(), **options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the matrix is singular") from error

    @cached_property
    def _preconditioner(self) -> Any:
        if self._mass_like:
            return sparse.diags(1 / self._matrix.diagonal())
        import pyamg

        matrix = self._matrix.copy()  # PyAMG sorts in place and takes 32-bit indices only
        matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
        return pyamg.ruge_stuben_solver(
            matrix,
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            interpolation="direct",
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=400,
            coarse_solver="splu",
        ).aspreconditioner()

    def _iterate(self, rhs: Array, rtol: float, floor: float) -> Array | None:
        from scipy.sparse.linalg import bicgstab, cg

        size = float(np.abs(rhs).max())
        if size == 0:
            return rhs
        if not np.all(self._matrix.diagonal() > 0):
            return None
        krylov = cg if self._symmetric else bicgstab
        try:
            with np.errstate(all="ignore"):
                # BiCGSTAB's test for a breakdown is absolute, so the right side is normalized.
                solution, failed = krylov(
                    self._matrix,
                    rhs / size,
                    rtol=rtol,
                    atol=floor / size,
                    maxiter=_KRYLOV_STEPS,
                    M=self._preconditioner,
                )
        except (RuntimeError, ValueError):  # multigrid met a singular or non-finite level
            return None
        return None if failed or not np.isfinite(solution).all() else size * solution
