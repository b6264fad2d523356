"""Running one function over many tasks through joblib, in order and as a stream."""

import functools
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from robustperm.resampling.progress import Progress

Output = TypeVar("Output")


@dataclass(frozen=True)
class Execution:
    """How work is run. It never changes an answer."""

    n_jobs: int | None = None
    progress: bool | str = False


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
    outputs = (job(task) for task in tasks) if n_workers == 1 else _spread(job, tasks, n_workers)
    with closing(progress), closing(outputs):
        for index, output in enumerate(outputs):
            progress.advance(len(tasks[index]))
            yield output


def _spread(
    job: Callable[[range], Output], tasks: Sequence[range], n_workers: int
) -> Generator[Output, None, None]:
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_workers, prefer="threads", return_as=return_as)
    with _BLAS_LIMIT.hold():
        yield from parallel(joblib.delayed(_call)(job, task) for task in tasks)


def _call(job: Callable[[range], Output], task: range) -> Output:
    return job(task)
