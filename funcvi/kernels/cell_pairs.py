"""Adaptive Galerkin integrals of a kernel over pairs of cells."""

from __future__ import annotations

from functools import partial

import numpy as np

from funcvi.kernels.blocks import polynomial_blocks, terms_for
from funcvi.kernels.kernel import IntervalKernel, batches
from funcvi.kernels.panel_basis import restriction
from funcvi.kernels.singular_rules import DiagonalRule, corner_rule, triangle_rule
from spaces.checks import EPSILON, Array, Indices

#: (degree, depth) of the diagonal rule in each round, and of the rule that checks it.
_LADDER = (((2, 0), (1, 0)), ((9, 0), (7, 0)), ((9, 5), (7, 4)), ((9, 13), (7, 11)))
_ROUNDS = 45
#: Refinement stops after this many kernel values, and this many more for each pair.
_BUDGET, _BUDGET_PER_PAIR = 6e7, 4e3
#: t − s is kept above this part of t, where a kernel's own cancellation is still harmless.
_NEAREST = 2.0**-44


def cell_pair_blocks(
    kernel: IntervalKernel, edges: Array, rows: Indices, columns: Indices, order: int
) -> tuple[Array, float]:
    """The blocks of the Galerkin matrix in the orthonormal basis, and the error left over.

    That error, relative to the operator's size, is 0 where everything met the tolerance.
    """
    blocks, missed = np.zeros((rows.size, order, order)), 0.0
    half_only = kernel.volterra or (kernel.symmetric and bool(np.all(rows >= columns)))
    for transposed in (False,) if half_only else (False, True):
        later, earlier = (columns, rows) if transposed else (rows, columns)
        pairs = np.flatnonzero(later >= earlier)
        later, earlier = later[pairs], earlier[pairs]
        corners = edges[np.array([later, later + 1, earlier, earlier + 1])]
        found, errors = _LowerHalf(kernel, order, transposed).integrate(corners)
        blocks[pairs] += found.transpose(0, 2, 1) if transposed else found
        if errors.any():
            sums = np.bincount(later, errors).max() * np.bincount(earlier, errors).max()
            missed += float(np.sqrt(sums)) / (kernel.scale * kernel.length or 1.0)
    if half_only and kernel.symmetric:
        blocks[rows == columns] += blocks[rows == columns].transpose(0, 2, 1)
    return blocks, missed


class _LowerHalf:
    """Integrates over the part s < t of rectangles, given as rows t₀, t₁, s₀, s₁."""

    def __init__(self, kernel: IntervalKernel, order: int, transposed: bool) -> None:
        self._kernel, self._order = kernel, order
        self._values = partial(kernel.below, transposed=transposed)
        self._exponent = kernel.exponents[transposed]
        self._spent = 0

    def integrate(self, whole: Array) -> tuple[Array, Array]:
        count, order = whole.shape[1], self._order
        blocks, missed = np.zeros((count, order, order)), np.zeros(count)
        origins, sizes = whole[::2], whole[1::2] - whole[::2]
        parts, owners = whole, np.arange(count)
        for attempt in range(_ROUNDS):
            if owners.size == 0:
                break
            before = self._spent
            means, errors = self._means(parts, attempt)
            widths = parts[1::2] - parts[::2]
            # A cheap first rule gets no credit for being narrow: there may be a whole row of them.
            strict = (attempt == 0) & (parts[0] > parts[3])
            allowed = self._kernel.allowance(np.where(strict, np.inf, widths.max(axis=0)))
            done = errors <= allowed
            ahead = 4 * (self._spent - before) * (1 - done.mean())
            spent = self._spent + ahead > _BUDGET + _BUDGET_PER_PAIR * count and attempt > 0
            smallest = widths.max(axis=0) <= 64 * self._kernel.resolution
            given_up = ~done & (smallest | spent | (attempt == _ROUNDS - 1))
            shares = widths.prod(axis=0) / np.sqrt(sizes[:, owners].prod(axis=0))
            np.add.at(missed, owners[given_up], (errors * shares)[given_up] ** 2)
            done |= given_up
            found = means[done] * np.sqrt(widths.prod(axis=0))[done, None, None]
            if attempt < 2:
                blocks[owners[done]] = found
            elif done.any():
                lower, upper = (
                    ((parts[k::2] - origins[:, owners]) / sizes[:, owners])[:, done] for k in (0, 1)
                )
                in_t, in_s = (restriction(lower[k], upper[k], order, order) for k in (0, 1))
                np.add.at(blocks, owners[done], in_t @ found @ in_s.transpose(0, 2, 1))
            parts, owners = parts[:, ~done], owners[~done]
            if attempt > 0:
                parts, owners = _bisected(parts, owners)
        return blocks, np.sqrt(missed)  # the parts' errors have unrelated signs

    def _means(self, parts: Array, attempt: int) -> tuple[Array, Array]:
        """The kernel's means against the Legendre products on each part, and their errors."""
        order = self._order
        means, errors = np.empty((parts.shape[1], order, order)), np.empty(parts.shape[1])
        same, touching = parts[0] == parts[2], parts[0] == parts[3]
        for chosen, make in ((same, triangle_rule), (touching, corner_rule)):
            indices = np.flatnonzero(chosen)
            if indices.size == 0:
                continue
            steps = _LADDER[min(attempt, len(_LADDER) - 1)]
            fine, coarse = (make(self._exponent, order, *step) for step in steps)
            for batch in batches(indices.size, fine.along.size):
                which = indices[batch]
                best, other = (self._by_rule(parts[:, which], rule) for rule in (fine, coarse))
                means[which] = best.T.reshape(-1, order, order)
                misfit = np.abs(best - other).max(axis=0)
                errors[which] = np.where(misfit <= 256 * EPSILON * np.abs(best[0]), 0.0, misfit)
        indices = np.flatnonzero(~same & ~touching)
        terms = order + 4
        if attempt and indices.size:
            terms = max(terms, terms_for(self._kernel, (parts[1] - parts[0])[indices].max()))
        for batch in batches(indices.size, terms**2):
            which = indices[batch]
            modes, errors[which] = polynomial_blocks(
                self._kernel, self._values, parts[:, which], terms
            )
            means[which] = modes[:, :order, :order]
        self._spent += indices.size * terms**2
        return means, errors

    def _by_rule(self, parts: Array, rule: DiagonalRule) -> Array:
        t0, t1, s0, s1 = parts
        widths = np.array([t1 - t0, s1 - s0])
        distance = np.column_stack([rule.across_t, rule.across_s]) @ widths
        s = np.column_stack([rule.along, np.ones_like(rule.along)]) @ np.array([widths[1], s0])
        nearest = _NEAREST * np.maximum(np.abs(t1), np.abs(s0))
        t = s + np.maximum(distance, nearest)
        if t1.max() + nearest.max() >= self._kernel.end:
            np.minimum(t, np.nextafter(self._kernel.end, -np.inf), out=t)
            np.minimum(s, t - nearest, out=s)
        values = self._values(t, s)
        if self._exponent > 0.01:
            # Rounding moved the points; along a power law that can be undone.
            values = values * ((t - s) / distance) ** self._exponent
        self._spent += values.size
        return rule.moments @ values


def _bisected(parts: Array, owners: Indices) -> tuple[Array, Indices]:
    """Halve each side that is not much the shorter one, and drop what lies above t = s."""
    widths = parts[1::2] - parts[::2]
    long = widths > widths.max(axis=0) / 2
    for side in (0, 1):
        split = long[side]
        first, second = parts.copy(), parts[:, split]
        middle = (second[2 * side] + second[2 * side + 1]) / 2
        first[2 * side + 1, split], second[2 * side] = middle, middle
        parts, owners = np.hstack([first, second]), np.append(owners, owners[split])
        long = np.hstack([long, long[:, split]])
    below = parts[1] > parts[2]
    return parts[:, below], owners[below]
