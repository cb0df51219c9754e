"""Progress bars for long runs."""

from __future__ import annotations

import sys
from typing import Any

#: Runs shorter than this show no bar unless asked to.
_DELAY = 2.0


class Progress:
    """Shown at once if ``wanted``; if that is None, only on a terminal and after a delay."""

    def __init__(self, wanted: bool | None, description: str, total: int | None) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        #: The time from which ``show`` has any effect.
        self.after = 0.0 if wanted else _DELAY if wanted is None and on_terminal else float("inf")
        self._description, self._total = description, total
        self._bar: Any = None

    def show(self, seconds: float, done: int, note: str) -> None:
        if seconds < self.after:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._description, total=self._total, initial=done, leave=False)
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
