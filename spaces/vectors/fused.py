"""One-pass, threaded vector operations for large spaces.

The threads are a plain pool rather than Numba's ``prange``: of the threading layers that Numba
finds without TBB, one aborts when two threads call it and the other aborts after a fork.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from spaces.checks import EPSILON, Array

#: Below this many unknowns, loading Numba costs more than a solve gains from it.
LARGE = 200_000
_TILE = 512
_SHORTEST_SLICE = 100_000


@functools.cache
def _threads() -> tuple[int, ThreadPoolExecutor]:
    import numba

    count = int(numba.config.NUMBA_NUM_THREADS)
    return count, ThreadPoolExecutor(max(count - 1, 1), thread_name_prefix="funcvi")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_threads.cache_clear)  # threads do not survive a fork


def _spread(task: Callable[[slice], Any], size: int, multiple: int = 8) -> list[Any]:
    """Run ``task`` on slices that start at multiples of ``multiple``, one for each thread."""
    count, pool = _threads()
    count = max(1, min(count, size // _SHORTEST_SLICE))
    starts = [size * k // count // multiple * multiple for k in range(count)]
    first, *others = (slice(*ends) for ends in pairwise([*starts, size]))
    pending = [pool.submit(task, part) for part in others]
    return [task(first), *(future.result() for future in pending)]


def _checked(x: Array, size: int) -> Array:
    x = np.ascontiguousarray(x, dtype=np.float64)
    if x.shape != (size,):  # the kernels do not check bounds
        raise ValueError(f"an element of this space has shape ({size},), not {x.shape}")
    return x


def combine(size: int, *terms: Any) -> Array:
    from spaces.vectors import loops

    if len(terms) > 8:
        return combine(size, 1.0, combine(size, *terms[:8]), *terms[8:])
    choices: list[Callable[..., None]] = [
        loops.combine1,
        loops.combine2,
        loops.combine3,
        loops.combine4,
    ]
    kernel = choices[len(terms) // 2 - 1]
    pairs = [(float(a), _checked(x, size)) for a, x in zip(terms[::2], terms[1::2], strict=True)]
    out = np.empty(size)
    _spread(lambda part: kernel(out[part], *(t for a, x in pairs for t in (a, x[part]))), size)
    return out


def clip(x: Array, lower: Array, upper: Array) -> Array:
    from spaces.vectors import loops

    x, out = _checked(x, lower.size), np.empty(lower.size)
    _spread(lambda part: loops.clip(out[part], x[part], lower[part], upper[part]), out.size)
    return out


class WeightedSums:
    """Reductions under a diagonal Gram matrix."""

    def __init__(self, weights: Array, period: int) -> None:
        """Weights that repeat after ``period`` entries stay in the cache as one short tile."""
        # On a uniform mesh they differ only by the rounding of the cells' ends.
        cells = weights.reshape(-1, period) if weights.size % period == 0 else weights[None]
        mean = np.array([column.mean() for column in cells.T[:period]])
        repeats = len(cells) > 1 and np.all(np.abs(cells - mean) <= 4 * EPSILON * len(cells) * mean)
        self._weights, self._period = weights, period
        self._tile = np.tile(mean, _TILE) if repeats else None

    def __call__(self, kernel_name: str, *elements: Array) -> Any:
        from spaces.vectors import loops

        kernel, size = getattr(loops, kernel_name), self._weights.size
        arrays = [_checked(x, size) for x in elements]

        def task(part: slice) -> Any:
            tile = self._weights[part] if self._tile is None else self._tile
            return kernel(tile, *(x[part] for x in arrays))

        parts = _spread(task, size, 8 * self._period)
        return (
            sum(parts)
            if isinstance(parts[0], float)
            else [sum(p) for p in zip(*parts, strict=True)]
        )
