"""One published table or figure, and how to run it again."""

from __future__ import annotations

import csv
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from itertools import islice
from typing import Any

import numpy as np

from funcvi._solve import iterate
from funcvi.methods.catalogue import method
from funcvi.problems.problem import Problem
from funcvi.runs.run import State
from funcvi.studies.table import Table
from funcvi.support.warnings import ConvergenceWarning, TheoryWarning
from spaces import Space
from spaces.checks import Array

#: What a paper plots, from the state of an update and the iterate before it.
MEASURES: dict[str, Callable[[Space, State, Array], float]] = {
    "‖xₙ − x*‖": lambda V, state, previous: V.norm(state.x),
    "‖xₙ₊₁ − xₙ‖": lambda V, state, previous: V.distance(state.x, previous),
    "‖uₙ − yₙ‖": lambda V, state, previous: float(np.sqrt(state.predicted_move)),
    "‖uₙ − yₙ‖²": lambda V, state, previous: state.predicted_move,
}
ERROR, MOVE, GAP, SQUARED_GAP = MEASURES


@dataclass(frozen=True)
class Row:
    """A method with its published setting. ``shown`` names the parameters in its label."""

    name: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    shown: Sequence[str] = ()

    @property
    def label(self) -> str:
        return " ".join([self.name, *(f"{key}={self.parameters[key]}" for key in self.shown)])


@dataclass(frozen=True)
class Case:
    """A problem with its start. Without ``stop`` all updates are run."""

    label: str
    make: Callable[[], Problem]
    start: Any = None
    stop: float | None = None


class _SquaredNormMap:
    """x/‖x‖² outside the unit ball. It is no projection, but some published runs match only it."""

    def __init__(self, space: Space) -> None:
        self._space = space

    def project(self, x: Array) -> Array:
        return x / max(1.0, self._space.inner(x, x))


@functools.cache
def _published() -> dict[tuple[str, ...], float]:
    text = resources.files(__package__).joinpath("values.csv").read_text("utf-8")
    return {
        tuple(key): float(value) for *key, value in islice(csv.reader(text.splitlines()), 1, None)
    }


@dataclass(frozen=True)
class Experiment:
    """``table`` and ``figure`` are the paper's own numbers; either may be missing."""

    paper: str
    table: str
    figure: str
    title: str
    rows: Sequence[Row]
    cases: Sequence[Case]
    updates: int
    measure: str = ERROR
    note: str = ""
    with_squared_norm: bool = False

    @property
    def name(self) -> str:
        return (
            f"{self.paper}-table-{self.table}"
            if self.table
            else f"{self.paper}-figure-{self.figure}"
        )

    def curve(self, row: Row, case: Case, problem: Problem) -> Array:
        """The measure after each update. It ends in NaN if the run diverged."""
        with warnings.catch_warnings():
            # Some published settings lie outside their theorem's range.
            warnings.simplefilter("ignore", TheoryWarning)
            chosen = method(row.name, **row.parameters)
        space, measure, values = problem.space, MEASURES[self.measure], []
        previous = problem.start_element(case.start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            for state in islice(iterate(problem, previous, chosen), self.updates):
                values.append(measure(space, state, previous))
                previous = state.x
                if case.stop is not None and values[-1] <= case.stop:
                    return np.array(values)
        return np.array(values + [np.nan] * (len(values) < self.updates))

    def run(self, cases: Iterable[Case] | None = None) -> tuple[Table, dict[str, dict[str, Array]]]:
        """The published and the computed values, and each case's curves."""
        records: list[dict[str, Any]] = []
        curves: dict[str, dict[str, Array]] = {}
        for case in self.cases if cases is None else cases:
            problem = case.make()
            curves[case.label] = {row.label: self.curve(row, case, problem) for row in self.rows}
            for row, curve in zip(self.rows, curves[case.label].values(), strict=True):
                published = _published().get((self.paper, self.table, row.label, case.label))
                computed = curve[-1] if case.stop is None else curve.size
                record = {"method": row.label, "case": case.label, "published": published}
                records.append(
                    record | {"computed": "diverges" if np.isnan(curve[-1]) else float(computed)}
                )
                if self.with_squared_norm:
                    records[-1] |= self._with_squared_norm(row, case, problem, published, computed)
        spec = ".2e" if self.cases[0].stop is None else ".0f"
        formats = {"method": "", "case": "", "published": spec, "computed": spec}
        if self.with_squared_norm:
            formats |= {"with squared norm": spec, "within 1%": ""}
        return Table(formats, records, self.note), curves

    def _with_squared_norm(
        self, row: Row, case: Case, problem: Problem, published: Any, computed: float
    ) -> dict[str, Any]:
        V = problem.space
        altered = Problem(V, problem.operator, _SquaredNormMap(V), lipschitz=problem.lipschitz)
        value = float(self.curve(row, case, altered)[-1])
        matches = {"as printed": computed, "with squared norm": value}
        match = next(
            (key for key, v in matches.items() if abs(v / published - 1) <= 0.01), "neither"
        )
        return {"with squared norm": value, "within 1%": match}
