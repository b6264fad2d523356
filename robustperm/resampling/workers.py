"""Running one function over many tasks through joblib, in order and as a stream."""

import functools
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from robustperm._options import check_choice
from robustperm.resampling.progress import Progress

Output = TypeVar("Output")


@dataclass(frozen=True)
class Execution:
    """How work is run. It never changes an answer."""

    n_jobs: int | None = None
    progress: bool | str = False
    prefer: str = "threads"  # A backend that the user has chosen comes first.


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
    unit: str = " resamples",
) -> Iterator[Output]:
    """Yield ``job(task)`` for each task."""
    progress = Progress(sum(map(len, tasks)), execution.progress, unit)
    n_workers = 1 if len(tasks) == 1 else min(joblib.effective_n_jobs(execution.n_jobs), len(tasks))
    outputs = (
        (job(task) for task in tasks)
        if n_workers == 1
        else _spread(job, tasks, n_workers, execution.prefer)
    )
    with closing(progress), closing(outputs):
        for index, output in enumerate(outputs):
            progress.advance(len(tasks[index]))
            yield output


def _spread(
    job: Callable[[range], Output], tasks: Sequence[range], n_workers: int, prefer: str
) -> Generator[Output, None, None]:
    backend, _ = joblib.parallel.get_active_backend(prefer=prefer)
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_workers, prefer=prefer, return_as=return_as)
    parcel = _Parcel(job)
    with _BLAS_LIMIT.hold():
        yield from parallel(joblib.delayed(_call)(parcel, task) for task in tasks)


class _Parcel:
    """joblib's dask backend sends an argument just once if it looks large, and this one does."""

    def __init__(self, job: Callable[[range], Any]) -> None:
        self.job = job

    def __sizeof__(self) -> int:
        return 2**20


def _call(parcel: _Parcel, task: range) -> Any:
    return parcel.job(task)


def check_execution(n_jobs: Any, progress: Any) -> Execution:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral)):
        raise TypeError(f"n_jobs must be None or an int; got {n_jobs!r}.")
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Use 1 for one worker, or -1 for every core.")
    if not isinstance(progress, bool | np.bool_):
        check_choice("progress", progress, ("auto",), also=", True or False")
    return Execution(None if n_jobs is None else int(n_jobs), progress)
