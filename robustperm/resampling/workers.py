"""Running one function over many tasks through joblib, in order and as a stream."""

import asyncio
import functools
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from multiprocessing import current_process
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from robustperm._options import check_choice
from robustperm.resampling.progress import muted, steps

Output = TypeVar("Output")

_MOST_TRIES = 4


@dataclass(frozen=True)
class Execution:
    """How work is run. It never changes an answer."""

    n_jobs: int | None = None
    progress: bool | str = False
    holds_the_interpreter: bool = False  # If so, workers are processes instead of threads.


class _BlasLimit:
    """Holds BLAS to one thread while any fit has workers, so that threads do not multiply.

    The limit is global to the process, so overlapping fits share it and the last one lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @functools.cached_property
    def _controller(self) -> Any:
        return ThreadpoolController()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


def run_tasks(
    job: Callable[[range], Output],
    tasks: Sequence[range],
    execution: Execution,
) -> Iterator[Output]:
    """Yield ``job(task)`` for each task."""
    n_jobs = execution.n_jobs or joblib.effective_n_jobs(
        None
    )  # None leaves it to the user's config.
    outputs = (
        (_call(_Parcel(job), task) for task in tasks)
        if n_jobs == 1 or len(tasks) == 1
        else _spread(job, tasks, min(n_jobs, len(tasks)), execution.holds_the_interpreter)
    )
    with closing(outputs):
        yield from steps(outputs, [len(task) for task in tasks])


def _spread(
    job: Callable[[range], Output], tasks: Sequence[range], n_jobs: int, holds_the_interpreter: bool
) -> Generator[Output, None, None]:
    """A backend that the user has chosen comes first. joblib's own default is processes."""
    can_fork = (
        threading.current_thread() is threading.main_thread() and not current_process().daemon
    )
    prefer, done = None if holds_the_interpreter and can_fork else "threads", 0
    with _BLAS_LIMIT.hold():
        for tries_left in reversed(range(_MOST_TRIES)):
            parcel = _Parcel(job)  # A new one is sent anew.
            calls = (joblib.delayed(_call)(parcel, task) for task in tasks[done:])
            try:
                for output in _parallel(n_jobs, prefer)(calls):
                    done += 1
                    yield output
                return
            except (Exception, asyncio.CancelledError) as error:
                # dask cannot recompute what was sent to a worker that it has lost.
                kinds = {kind.__name__ for kind in type(error).__mro__}
                if not (tries_left and kinds & {"CancelledError", "KilledWorker"}):
                    raise


def _parallel(n_jobs: int, prefer: str | None) -> Any:
    try:
        return joblib.Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:  # This backend gives its outputs only all at once.
        return joblib.Parallel(n_jobs, prefer=prefer)


class _Parcel:
    """joblib's dask backend sends an argument just once if it looks large, and this one does."""

    def __init__(self, job: Callable[[range], Any]) -> None:
        self.job = job

    def __sizeof__(self) -> int:
        return 2**20


def _call(parcel: _Parcel, task: range) -> Any:
    with muted():
        return parcel.job(task)


def check_execution(n_jobs: Any, progress: Any) -> Execution:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral)):
        raise TypeError(f"n_jobs must be None or an int; got {n_jobs!r}.")
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Use 1 for one worker, or -1 for every core.")
    if not isinstance(progress, bool | np.bool_):
        check_choice("progress", progress, ("auto",), also=", True or False")
    return Execution(None if n_jobs is None else int(n_jobs), progress)
