"""Monte Carlo replication of a trial, with an independent random stream for each replicate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustperm.exceptions import Collected, _collecting, _warn
from robustperm.resampling.progress import tracked
from robustperm.resampling.run import blocks_of
from robustperm.resampling.seeds import Purpose, stream
from robustperm.resampling.workers import Execution, run_tasks

# A trial takes a generator for its data and a seed for its test.
Trial = Callable[[np.random.Generator, int], Any]


def repeat(trial: Trial, count: int, seed: int, execution: Execution) -> list[Any]:
    """Run ``trial`` ``count`` times and return its outputs, issuing each kind of warning once.

    Workers are processes, since small fits hold the global interpreter lock.
    """
    outputs: list[Any] = []
    warnings: Collected = {}
    tasks = blocks_of(count, 1 + count // 200)  # At most 200 tasks, to limit the overhead.
    execution = replace(execution, holds_gil=True)
    with tracked(execution.progress, count, " data sets"):
        for task_outputs, task_warnings in run_tasks(partial(_run, trial, seed), tasks, execution):
            outputs += task_outputs
            warnings = task_warnings | warnings
    for (category, _), message in warnings.items():
        _warn(f"In the simulated data: {message}", category)
    return outputs


def _run(trial: Trial, seed: int, task: range) -> tuple[list[Any], Collected]:
    """Run the replicates numbered in ``task``, and return their outputs and warnings."""
    generators = (np.random.default_rng(stream(seed, Purpose.SIMULATION, i)) for i in task)
    with _collecting() as collected:
        return [trial(rng, int(rng.integers(2**63))) for rng in generators], collected
