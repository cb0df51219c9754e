"""Operators on a space, and their algebra."""

from __future__ import annotations

import contextlib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funcvi.sets.base import require_same_space
from spaces import Space
from spaces.checks import Array, Sparse, number
from spaces.space import require_space

_LANCZOS_STEPS = 60


class Operator(ABC):
    """A map from a space to itself.

    Operators combine as ``A + B``, ``2 * A`` and ``A @ B``. A number in a sum stands for that
    multiple of the identity, and an array for a constant element.
    """

    #: Makes NumPy leave ``array + operator`` to the operator.
    __array_ufunc__ = None
    is_linear = False
    #: Whether ``_jacobian`` is available, and whether it is the same everywhere.
    _has_jacobian = is_affine = False

    def __init__(self, space: Space) -> None:
        require_space(space)
        self.space = space

    def __call__(self, x: ArrayLike) -> Array:
        return self.apply(self.space.as_coefficients(x, "x"))

    @property
    def adjoint(self) -> Operator:
        """The operator A* with ⟨Ax, y⟩ = ⟨x, A*y⟩ in the space's inner product."""
        self._require_linear("an adjoint")
        return _Adjoint(self)

    def norm(self) -> float:
        """The operator norm, estimated from below by the Lanczos method on A*A."""
        self._require_linear("a norm")
        from scipy.linalg import eigvalsh_tridiagonal

        space, diagonal, beside, estimate = self.space, [], [0.0], 0.0
        x: Array = np.random.default_rng(0).standard_normal(space.dim)
        x, previous = x / space.norm(x), x
        for _ in range(min(_LANCZOS_STEPS, space.dim)):
            image = self.apply_adjoint(self.apply(x))
            diagonal.append(space.inner(image, x))
            rest = space.combine(1.0, image, -diagonal[-1], x, -beside[-1], previous)
            before, estimate = estimate, eigvalsh_tridiagonal(diagonal, beside[1:])[-1]
            beside.append(space.norm(rest))
            if min(estimate - before, beside[-1]) <= 1e-12 * estimate:
                break
            x, previous = rest / beside[-1], x
        return math.sqrt(max(estimate, 0.0))

    def as_linear_operator(self) -> Any:
        """The matrix on coefficients, as a SciPy ``LinearOperator``.

        Its ``rmatvec`` is the transpose that SciPy's solvers expect, not ``adjoint``.
        """
        self._require_linear("a matrix")
        from scipy.sparse.linalg import LinearOperator

        space = self.space
        return LinearOperator(
            (space.dim, space.dim),
            matvec=lambda x: self(np.ravel(x)),
            rmatvec=lambda y: space.dual(self.apply_adjoint(space.riesz(np.ravel(y)))),
            dtype=np.float64,
        )

    def __add__(self, other: Any) -> Operator:
        return _Combination((1.0, self), (1.0, self._operand(other)))

    def __radd__(self, other: Any) -> Operator:
        return self.__add__(other)

    def __sub__(self, other: Any) -> Operator:
        return self + -self._operand(other)

    def __rsub__(self, other: Any) -> Operator:
        return (-self).__add__(other)

    def __mul__(self, factor: float) -> Operator:
        if isinstance(factor, Operator):
            raise TypeError("operators compose with @, not with *")
        return _Combination((number(factor, "the factor of an operator"), self))

    def __rmul__(self, factor: float) -> Operator:
        return self * factor

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / number(divisor, "the divisor of an operator"))

    def __neg__(self) -> Operator:
        return self * -1.0

    def __matmul__(self, other: Any) -> Any:
        """The composition with an operator, or the value at an element."""
        return _Composition(self, self._operand(other)) if callable(other) else self(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__.lstrip('_')} on {self.space!r}"

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """The value as a new array. ``x`` is left as it is."""

    def apply_adjoint(self, x: Array) -> Array:
        raise TypeError(f"{self!r} has no adjoint")

    def force(self, x: Array) -> Array:
        """The functional ⟨Ax, ·⟩, which a weak form gives without a Riesz map."""
        return self.space.dual(self.apply(x))

    def _jacobian(self, x: Array) -> Sparse:
        """The derivative of ``force``."""
        raise TypeError(f"{self!r} has no Jacobian")

    def _require_linear(self, what: str) -> None:
        if not self.is_linear:
            raise TypeError(f"only a linear operator has {what}, and this {self!r} is not linear")

    def _operand(self, other: Any) -> Operator:
        if isinstance(other, numbers.Real):
            return _Identity(self.space) * float(other)
        if callable(other):
            return as_operator(self.space, other, "the other operator")
        return _Constant(self.space, self.space.as_element(other, "the constant term"))


def as_operator(space: Space, function: Callable[[Array], Any], name: str) -> Operator:
    if not callable(function):
        hint = "; for a matrix M, use lambda x: M @ x" if hasattr(function, "shape") else ""
        raise TypeError(f"{name} must be a function of x, not {type(function).__name__}{hint}")
    require_same_space(space, function, name)
    if isinstance(function, Operator) and type(function).__call__ is Operator.__call__:
        return function
    return _Foreign(space, function, name)


class _Foreign(Operator):
    """A user's function, which may change its argument, return it, or reuse one buffer.

    One with the attribute ``pure = True`` promises none of these, and is spared the copies.
    """

    _has_worked = False

    def __init__(self, space: Space, function: Callable[[Array], Any], name: str) -> None:
        super().__init__(space)
        self._function: Callable[[Any], Any] = function
        self._name = name
        self._value_name = f"the value of {name}"
        self._guarded = np.asarray if getattr(function, "pure", False) is True else space.copied

    def apply(self, x: Array) -> Array:
        try:
            value = self._function(self._guarded(x))
        except (TypeError, ValueError) as error:
            if not self._takes_one_number(x):
                raise
            raise TypeError(
                f"{self._name} failed on an array of coefficients. If it is a function of one "
                "number, wrap it: Pointwise(V, function)."
            ) from error
        if type(value) is not np.ndarray and np.isscalar(value):
            return self.space.at_nodes(value, self._value_name)
        self._has_worked = True
        return self._guarded(self.space.as_coefficients(value, self._value_name))

    def _takes_one_number(self, x: Array) -> bool:
        with contextlib.suppress(Exception):
            return not self._has_worked and np.isscalar(self._function(float(x[0])))
        return False


class _Identity(Operator):
    is_linear = _has_jacobian = is_affine = True

    def apply(self, x: Array) -> Array:
        return x.copy()

    apply_adjoint = apply

    def _jacobian(self, x: Array) -> Sparse:
        return self.space.gram


class _Constant(Operator):
    _has_jacobian = is_affine = True

    def __init__(self, space: Space, value: Array) -> None:
        super().__init__(space)
        self._value = value

    def apply(self, x: Array) -> Array:
        return self._value.copy()

    def _jacobian(self, x: Array) -> Sparse:
        return 0.0 * self.space.gram


class _Adjoint(Operator):
    is_linear = True

    def __init__(self, original: Operator) -> None:
        super().__init__(original.space)
        self._original = original

    def apply(self, x: Array) -> Array:
        return self._original.apply_adjoint(x)

    def apply_adjoint(self, x: Array) -> Array:
        return self._original.apply(x)


class _Combination(Operator):
    """A linear combination of operators."""

    def __init__(self, *terms: tuple[float, Operator]) -> None:
        super().__init__(terms[0][1].space)
        self._terms: list[tuple[float, Operator]] = []
        for factor, term in terms:
            inner = term._terms if isinstance(term, _Combination) else [(1.0, term)]
            self._terms += [(factor * weight, part) for weight, part in inner]
        self.is_linear = all(term.is_linear for _, term in terms)
        self._has_jacobian = all(term._has_jacobian for _, term in terms)
        self.is_affine = all(term.is_affine for _, term in terms)

    def _summed(self, value_of: Callable[[Operator], Array]) -> Array:
        flat: list[Any] = [
            entry for factor, term in self._terms for entry in (factor, value_of(term))
        ]
        return self.space.combine(*flat)

    def apply(self, x: Array) -> Array:
        def value_of(term: Operator) -> Array:
            if isinstance(term, _Constant):
                return term._value
            return x if isinstance(term, _Identity) else term.apply(x)

        return self._summed(value_of)

    def apply_adjoint(self, x: Array) -> Array:
        return self._summed(lambda term: term.apply_adjoint(x))

    def force(self, x: Array) -> Array:
        return self._summed(lambda term: term.force(x))

    def _jacobian(self, x: Array) -> Sparse:
        return sum(factor * term._jacobian(x) for factor, term in self._terms)


class _Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__(outer.space)
        self._outer, self._inner = outer, inner
        self.is_linear = outer.is_linear and inner.is_linear

    def apply(self, x: Array) -> Array:
        return self._outer.apply(self._inner.apply(x))

    def apply_adjoint(self, x: Array) -> Array:
        return self._inner.apply_adjoint(self._outer.apply_adjoint(x))
