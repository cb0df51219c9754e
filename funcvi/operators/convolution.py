"""Kernels that depend on t − s alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from funcvi.kernels.cell_pairs import cell_pair_blocks
from funcvi.kernels.galerkin import OnPanels, kernel_matrix, warn_if_missed
from funcvi.kernels.kernel import IntervalKernel, Kernel
from funcvi.kernels.panel_basis import PanelBasis
from funcvi.operators.integral import KernelOperator, require_interval, tolerance
from spaces import Space
from spaces.checks import Array
from spaces.memory import require_memory
from spaces.sampling import Sampler


class Convolution(KernelOperator):
    """The operator x ↦ ∫ k(t − s) g(x(s)) ds over the interval, for a ``kernel`` k of one variable.

    It takes the same kernels as ``IntegralOperator``, and uses the FFT on uniform meshes.
    """

    def __init__(
        self,
        space: Space,
        kernel: Callable[..., Any],
        *,
        nonlinearity: Callable[..., Any] | None = None,
        volterra: bool = False,
        tol: float = 1e-12,
    ) -> None:
        super().__init__(space, nonlinearity)
        require_interval(self.space, "Convolution")
        elements, tol, profile = self.space.mesh_basis, tolerance(tol), Sampler(kernel, "kernel")

        def shifted(t: Array, s: Array) -> Array:
            return profile(np.asarray(t - s))

        basis = PanelBasis(elements)
        if np.ptp(np.diff(basis.edges)) > 8 * np.spacing(np.abs(basis.edges).max()):
            self._matrix = kernel_matrix(elements, shifted, tol, volterra=volterra)
        else:
            sampled = IntervalKernel(Kernel(shifted), 0.0, basis.length, tol, volterra=volterra)
            self._matrix = OnPanels(_BlockToeplitz(sampled, basis.count, basis.order), basis)


class _BlockToeplitz:
    """The Galerkin matrix on equal panels, embedded in a block circulant."""

    def __init__(self, kernel: IntervalKernel, count: int, order: int) -> None:
        from scipy.fft import next_fast_len

        self._count, self._period = count, next_fast_len(2 * count - 1, real=True)
        require_memory(5.0 * self._period * order**2, "this convolution")
        offsets = np.arange(0 if kernel.volterra or kernel.symmetric else 1 - count, count)
        edges = np.linspace(kernel.start, kernel.end, count + 1)
        blocks, missed = cell_pair_blocks(kernel, edges, offsets.clip(0), (-offsets).clip(0), order)
        warn_if_missed(missed, kernel.tol)
        column = np.zeros((self._period, order, order))
        if kernel.symmetric:
            column[-offsets] = blocks.transpose(0, 2, 1)
        column[offsets] = blocks
        self._spectrum = np.fft.rfft(column.transpose(1, 2, 0)).copy()

    def product(self, x: Array, transposed: bool) -> Array:
        spectrum = self._spectrum.conj().swapaxes(0, 1) if transposed else self._spectrum
        modes = np.fft.rfft(x.reshape(self._count, -1).T, self._period)
        image = np.fft.irfft(np.einsum("ijk,jk->ik", spectrum, modes), self._period)
        return image[:, : self._count].T.ravel()
