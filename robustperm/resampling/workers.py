"""Parallel execution of tasks through joblib, with the outputs yielded lazily and in order."""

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

_MAX_ATTEMPTS = 4  # How often the unfinished tasks are submitted if dask keeps losing workers.


@dataclass(frozen=True)
class Execution:
    """Settings for workers and the progress bar, which never change a result."""

    n_jobs: int | None = None
    progress: bool | str = False
    holds_gil: bool = False  # If tasks hold the GIL, workers are processes.


class _BlasLimit:
    """A limit of one BLAS thread while any fit has workers, to avoid oversubscribing the cores.

    The limit is global to the process, so it is reference-counted: the last fit to end lifts it.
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
    """Yield ``job(task)`` for each task, in order, and advance the progress bar."""
    # n_jobs=None defers to the user's joblib configuration.
    n_jobs = execution.n_jobs or joblib.effective_n_jobs(None)
    outputs = (
        (_call(_Parcel(job), task) for task in tasks)
        if n_jobs == 1 or len(tasks) == 1
        else _run_in_parallel(job, tasks, min(n_jobs, len(tasks)), execution.holds_gil)
    )
    with closing(outputs):
        yield from steps(outputs, [len(task) for task in tasks])


def _run_in_parallel(
    job: Callable[[range], Output], tasks: Sequence[range], n_jobs: int, holds_gil: bool
) -> Generator[Output, None, None]:
    """Yield ``job(task)`` for each task, from joblib's workers.

    A backend that the user has configured takes precedence. Otherwise the workers are threads, or
    processes (joblib's default) if the job holds the GIL and this thread can start them.
    """
    can_fork = (
        threading.current_thread() is threading.main_thread() and not current_process().daemon
    )
    prefer = None if holds_gil and can_fork else "threads"
    n_done = 0
    with _BLAS_LIMIT.hold():
        for retries_left in reversed(range(_MAX_ATTEMPTS)):
            parcel = _Parcel(job)  # A new object makes dask send the job again.
            calls = (joblib.delayed(_call)(parcel, task) for task in tasks[n_done:])
            try:
                for output in _parallel(n_jobs, prefer)(calls):
                    n_done += 1
                    yield output
                return
            except (Exception, asyncio.CancelledError) as error:
                # dask cannot recover data that it sent to a lost worker, so resubmit the rest.
                class_names = {cls.__name__ for cls in type(error).__mro__}
                if not (retries_left and class_names & {"CancelledError", "KilledWorker"}):
                    raise


def _parallel(n_jobs: int, prefer: str | None) -> Any:
    try:
        return joblib.Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:  # This backend gives its outputs only all at once.
        return joblib.Parallel(n_jobs, prefer=prefer)


class _Parcel:
    """A job that reports a large size, so that joblib's dask backend sends it only once."""

    def __init__(self, job: Callable[[range], Any]) -> None:
        self.job = job

    def __sizeof__(self) -> int:
        return 2**20


def _call(parcel: _Parcel, task: range) -> Any:
    with muted():
        return parcel.job(task)


def check_execution(n_jobs: Any, progress: Any) -> Execution:
    """Validate the arguments ``n_jobs`` and ``progress``."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral)):
        raise TypeError(f"n_jobs must be None or an int; got {n_jobs!r}.")
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Use 1 for one worker, or -1 for every core.")
    if not isinstance(progress, bool | np.bool_):
        check_choice("progress", progress, ("auto",), also=", True or False")
    return Execution(None if n_jobs is None else int(n_jobs), progress)
