"""Running independent cases, in parallel if asked, so that a failing one loses no other."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from funcvi.support.progress import Progress
from spaces.checks import whole

_Outcome = TypeVar("_Outcome")
_Study = TypeVar("_Study")


@dataclass(frozen=True)
class Failure:
    status: str
    message: str = ""

    def __str__(self) -> str:
        return ": ".join(filter(None, [self.status, self.message]))


class StudyInterrupted(KeyboardInterrupt):
    """Ctrl-C during a study. ``partial`` is the study with the cases that had finished."""

    def __init__(self, partial: Any) -> None:
        super().__init__("the finished cases are in this exception's attribute 'partial'")
        self.partial = partial


def run_cases(
    tasks: Sequence[Callable[[], _Outcome]],
    assemble: Callable[[list[_Outcome | Failure]], _Study],
    n_jobs: int | None,
    progress: bool | None,
) -> _Study:
    if n_jobs is not None and whole(n_jobs, "n_jobs", at_least=-1024) == 0:
        raise ValueError("n_jobs must be a number of processes, or -1 for all cores, not 0")
    outcomes: dict[int, _Outcome | Failure] = {}
    began = time.perf_counter()

    def study() -> _Study:
        return assemble([outcomes.get(k, Failure("interrupted")) for k in range(len(tasks))])

    try:
        with contextlib.closing(Progress(progress, "cases", len(tasks))) as bar:
            bar.show(0.0, 0, "")
            for index, outcome in _finished(tasks, n_jobs):
                outcomes[index] = outcome
                bar.show(time.perf_counter() - began, len(outcomes), "")
        return study()
    except KeyboardInterrupt:
        raise StudyInterrupted(study()) from None


def _failure(error: BaseException) -> Failure:
    return Failure("failed", f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")


def _attempt(index: int, task: Callable[[], _Outcome]) -> tuple[int, _Outcome | Failure]:
    try:
        return index, task()
    except Exception as error:
        return index, _failure(error)


def _finished(
    tasks: Sequence[Callable[[], _Outcome]], n_jobs: int | None
) -> Iterator[tuple[int, _Outcome | Failure]]:
    # With joblib not even loaded, no parallel_config can be in force.
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        yield from (_attempt(index, task) for index, task in enumerate(tasks))
        return
    from joblib import Parallel, delayed

    def in_parallel(indices: list[int]) -> Iterator[tuple[int, _Outcome | Failure]]:
        pool = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        yield from pool(delayed(_attempt)(index, tasks[index]) for index in indices)

    pending = list(range(len(tasks)))
    # A worker that dies takes the pool with it; the rest then run singly, to find the culprit.
    with contextlib.suppress(Exception):
        for index, outcome in in_parallel(pending.copy()):
            pending.remove(index)
            yield index, outcome
    for index in pending:
        try:
            yield from in_parallel([index])
        except Exception as error:
            yield index, _failure(error)
