"""The warnings that funcvi gives."""

from __future__ import annotations

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A run ended without reaching its tolerance."""


class TheoryWarning(UserWarning):
    """A parameter lies outside the range for which convergence is proven."""


class AccuracyWarning(UserWarning):
    """A kernel or a differential equation could not be discretized accurately."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "funcvi":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
