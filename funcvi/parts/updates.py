"""Updates: the next iterate, made from the corrected point z."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from funcvi.operators.given import as_operator
from funcvi.parts.iteration import Iteration, SequenceLike, sequence
from spaces.checks import Array, choose, number

#: A map of the space, or a number that stands for that multiple of the identity.
MapLike: TypeAlias = float | Callable[[Array], Any]

_POINTS = ("x", "base", "corrected")


class _Map:
    def __init__(self, value: MapLike, name: str) -> None:
        self.value, self._name = value if callable(value) else number(value, name), name

    def term(self, it: Iteration, weight: float, x: Array) -> tuple[float, Array]:
        """weight·f(x) as a term of a linear combination."""
        if callable(self.value):
            return weight, as_operator(it.space, self.value, self._name).raw_apply(x)
        return weight * self.value, x


class _Anchored:
    """An update with a vanishing weight σₙ, which may go through T with the weight ηₙ."""

    def __init__(self, anchor: SequenceLike, through: SequenceLike | None) -> None:
        self._anchor = sequence(anchor, "anchor")
        self._through = None if through is None else sequence(through, "through")
        self.uses_fixed_point = through is not None

    def _averaged(self, it: Iteration) -> Array:
        """(1 − ηₙ)z + ηₙTz."""
        z = it.corrected
        if self._through is None or it.problem.fixed_point is None:
            return z
        weight = self._through(it.n)
        return it.space.combine(1 - weight, z, weight, it.fixed_point(z))


class Relaxed:
    """xₙ₊₁ = (1 − weightₙ)u + weightₙ·z; with ``origin="x"``, xₙ takes the place of u."""

    def __init__(self, weight: SequenceLike, *, origin: str = "base") -> None:
        self._weight, self._origin = sequence(weight, "weight"), choose(origin, _POINTS, "origin")

    def __call__(self, it: Iteration) -> Array:
        weight = self._weight(it.n)
        if weight == 1 or self._origin == "corrected":
            return it.corrected
        return it.blend(weight, 1 - weight, getattr(it, self._origin))


class Mann:
    """xₙ₊₁ = (1 − anchorₙ − weightₙ)u + weightₙ·z, which tends to the minimum-norm solution.

    With ``through``, z and Tz take the places of u and z.
    """

    def __init__(
        self, anchor: SequenceLike, weight: SequenceLike, *, through: bool = False
    ) -> None:
        self._anchor, self._weight = sequence(anchor, "anchor"), sequence(weight, "weight")
        self.uses_fixed_point = through

    def __call__(self, it: Iteration) -> Array:
        kept, weight = 1 - self._anchor(it.n), self._weight(it.n)
        if not self.uses_fixed_point:
            return it.blend(weight, kept - weight, it.base)
        if it.problem.checked_map is None:
            return it.blend(kept)
        return it.blend(kept - weight, weight, it.fixed_point(it.corrected))


class Viscosity(_Anchored):
    """xₙ₊₁ = anchorₙ·f(xₙ) + (1 − anchorₙ)z, for a ``contraction`` f.

    With ``at="corrected"``, f is taken at z. With ``through`` = η, the second z is replaced by
    (1 − ηₙ)z + ηₙTz.
    """

    def __init__(
        self,
        anchor: SequenceLike,
        contraction: MapLike,
        *,
        at: str = "x",
        through: SequenceLike | None = None,
    ) -> None:
        super().__init__(anchor, through)
        self._contraction, self._at = _Map(contraction, "contraction"), choose(at, _POINTS, "at")

    def __call__(self, it: Iteration) -> Array:
        anchor, contraction = self._anchor(it.n), self._contraction
        if self._through is not None and it.problem.checked_map is not None:
            pull = contraction.term(it, anchor, getattr(it, self._at))
            return it.space.combine(1 - anchor, self._averaged(it), *pull)
        if self._at == "corrected" and not callable(contraction.value):
            return it.blend(1 - anchor + anchor * contraction.value)
        return it.blend(1 - anchor, *contraction.term(it, anchor, getattr(it, self._at)))


class Halpern(_Anchored):
    """xₙ₊₁ = w = anchorₙ·x₁ + (1 − anchorₙ)z, which tends to the solution nearest to x₁.

    With ``through`` = η, xₙ₊₁ = ηₙxₙ + (1 − ηₙ)Tw.
    """

    def __init__(self, anchor: SequenceLike, *, through: SequenceLike | None = None) -> None:
        super().__init__(anchor, through)

    def __call__(self, it: Iteration) -> Array:
        anchor = self._anchor(it.n)
        pulled = it.blend(1 - anchor, anchor, it.start)
        if self._through is None:
            return pulled
        weight = self._through(it.n)
        return it.space.combine(weight, it.x, 1 - weight, it.fixed_point(pulled))


class SteepestDescent(_Anchored):
    """Yamada's hybrid xₙ₊₁ = z − anchorₙ·F(z), for a strongly monotone ``gradient`` F.

    With ``through`` = η, z is replaced by (1 − ηₙ)z + ηₙTz.
    """

    def __init__(
        self, anchor: SequenceLike, gradient: MapLike, *, through: SequenceLike | None = None
    ) -> None:
        super().__init__(anchor, through)
        self._gradient = _Map(gradient, "gradient")

    def __call__(self, it: Iteration) -> Array:
        z = self._averaged(it)
        return it.space.combine(1.0, z, *self._gradient.term(it, -self._anchor(it.n), z))
