"""Running one random trial many times, each time on a stream of its own."""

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
    """Each kind of warning is given once. Small fits hold the interpreter, hence processes."""
    outputs: list[Any] = []
    cautions: Collected = {}
    tasks, execution = (
        blocks_of(count, 1 + count // 200),
        replace(execution, holds_the_interpreter=True),
    )
    with tracked(execution.progress, count, " data sets"):
        for found, collected in run_tasks(partial(_run, trial, seed), tasks, execution):
            outputs += found
            cautions = collected | cautions
    for (category, _), message in cautions.items():
        _warn(f"In the simulated data: {message}", category)
    return outputs


def _run(trial: Trial, seed: int, task: range) -> tuple[list[Any], Collected]:
    generators = (np.random.default_rng(stream(seed, Purpose.SIMULATION, i)) for i in task)
    with _collecting() as collected:
        return [trial(rng, int(rng.integers(2**63))) for rng in generators], collected
