"""How a published method is declared: its parameters, their meaning and their proven range."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

from funcvi.parts.iteration import Part, sequence
from funcvi.parts.steps import fraction
from funcvi.runs.run import Method
from funcvi.support.warnings import TheoryWarning, warn
from spaces.checks import number

Parameters = SimpleNamespace
#: An n by which a vanishing sequence is small.
_LATE = 1000

ANY_SOLUTION = "some solution"
MINIMUM_NORM = "minimum-norm solution"
VISCOSITY = "viscosity solution"
NEAREST_TO_START = "solution nearest to the start"

MONOTONE, PSEUDOMONOTONE = "monotone, Lipschitz", "pseudomonotone, Lipschitz"
NOT_LIPSCHITZ = "pseudomonotone, uniformly continuous"


def harmonic(n: int) -> float:
    return 1 / (n + 1)


def barely_summable(n: int) -> float:
    return float((n + 1) ** -1.1)


@dataclass(frozen=True)
class Symbol:
    """A parameter's default, and the check that refuses meaningless values."""

    default: Any
    check: Callable[[Any, str], Any]


def positive(default: float | None) -> Symbol:
    return Symbol(default, lambda value, name: number(value, name, above=0))


def below_one(default: float) -> Symbol:
    return Symbol(default, fraction)


def terms(default: float | Callable[[int], float] | None) -> Symbol:
    """A sequence that is not negative. None stands for a default that depends on others."""
    return Symbol(default, sequence)


def mapping(default: float) -> Symbol:
    return Symbol(default, lambda value, name: value if callable(value) else number(value, name))


@dataclass(frozen=True)
class Range:
    """The interval, open unless ``closed``, in which a theorem needs a parameter."""

    symbol: str
    text: str
    lower: float | Callable[[Parameters], float] = -math.inf
    upper: float | Callable[[Parameters], float] = math.inf
    closed: bool = False

    def complaint(self, p: Parameters, given: Mapping[str, Any]) -> str | None:
        value = getattr(p, self.symbol)
        if value is None or (callable(value) and self.symbol in ("f", "F")):
            return None
        lower, upper = (end(p) if callable(end) else end for end in (self.lower, self.upper))
        for term in map(value, (1, 2, 3)) if callable(value) else [value]:
            if not (lower <= term <= upper if self.closed else lower < term < upper):
                side, bound = ("lower", lower) if term <= lower else ("upper", upper)
                return f"{self.symbol} = {term:g} violates {self.text} ({side} bound {bound:.3g})"
        return None


@dataclass(frozen=True)
class Decay:
    """A condition on a whole sequence, which no constant meets except perhaps ``allowed``."""

    symbol: str
    text: str
    allowed: float | None = None

    def complaint(self, p: Parameters, given: Mapping[str, Any]) -> str | None:
        value = given.get(self.symbol)
        if value is None or callable(value) or value == self.allowed:
            return None
        return f"the constant {self.symbol} = {value:g} violates {self.text}"


def unit_interval(symbol: str, upper: float = 1.0) -> Range:
    return Range(symbol, f"0 < {symbol} < {upper:g}", 0.0, upper)


def vanishing(symbol: str) -> Decay:
    return Decay(symbol, f"{symbol} → 0 with infinite sum")


def summable(symbol: str) -> Decay:
    return Decay(symbol, f"{symbol} summable", 0.0)


def negligible(symbol: str, beside: str) -> Decay:
    return Decay(symbol, f"{symbol} = o({beside})", 0.0)


def mann_weight(symbol: str, anchor: str) -> Range:
    return Range(
        symbol, f"0 < {symbol} < 1 − {anchor}", 0.0, lambda p: 1 - getattr(p, anchor)(_LATE)
    )


def correction_scale(symbol: str) -> Range:
    return Range(symbol, f"{symbol} < 2/(1 + mu)", upper=lambda p: 2 / (1 + p.mu))


def prediction_scale(symbol: str) -> Range:
    return Range(
        symbol, f"1/(2 − mu) < {symbol} < 1/mu", lambda p: 1 / max(2 - p.mu, 1), lambda p: 1 / p.mu
    )


def share_of_rest(
    weight: Callable[[int], float] | None, anchor: Callable[[int], float], share: float
) -> Callable[[int], float]:
    """A Mann weight; by default this share of what the anchor leaves."""
    return (lambda n: share * (1 - anchor(n))) if weight is None else weight


def contraction(symbol: str = "f") -> Range:
    return Range(symbol, f"{symbol} a contraction", -1.0, 1.0)


class Update(NamedTuple):
    """An update that several of a paper's methods share, with what it adds to their entries."""

    build: Callable[[Parameters], Part]
    symbols: dict[str, Symbol]
    conditions: list[Range | Decay]
    limit: str


@dataclass(frozen=True)
class Entry:
    """A method of the catalogue. ``fixed_step`` states the proven range of a fixed step."""

    name: str
    build: Callable[[Parameters], Method]
    symbols: Mapping[str, Symbol]
    conditions: Iterable[Range | Decay]
    source: str
    assumptions: str
    limit: str
    fixed_step: str = ""

    def __call__(self, **given: Any) -> Method:
        p = Parameters()
        for key, symbol in self.symbols.items():
            value = given.get(key, symbol.default)
            is_left_open = value is None and symbol.default is None
            setattr(p, key, None if is_left_open else symbol.check(value, key))
        method = self.build(p)
        for condition in self.conditions:
            if complaint := condition.complaint(p, given):
                warn(f"{self.name} is outside its proven range: {complaint}", TheoryWarning)
        texts = [self.fixed_step, *(condition.text for condition in self.conditions)]
        method.name, method.source, method.limit = self.name, self.source, self.limit
        method.assumptions, method.proven = self.assumptions, "; ".join(filter(None, texts))
        return method
