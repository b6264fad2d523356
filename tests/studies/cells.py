"""A cell of a study, and running many of them so that an interrupted run resumes."""

import csv
import time
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, stats

import robustperm as rp

FOLDER = Path(__file__).parent
RESULTS = FOLDER / "results.csv"
KEY = ["table", "row", "column"]
FIELDS = [*KEY, "rate", "n_data_sets", "resamples", "seconds"]
POWER = ", power"  # Ends the name of a column that has the power of another column's test.


class Cell(NamedTuple):
    """One rejection rate in a table. The cells of one row use the same simulated data sets.

    A cell of the default's power names, in ``rival``, the column of the textbook test's power.
    """

    table: str
    row: str
    column: str
    test: Any
    sampler: Callable
    n_data_sets: int = 2000
    rival: str = ""


class Rule:
    """A test made from a function ``rejects(seed, *data)``, for events other than p <= 0.05."""

    def __init__(self, rejects, n_resamples=""):
        self.rejects, self.n_resamples, self.random_state = rejects, n_resamples, None

    def fit(self, *data):
        return SimpleNamespace(pvalue=0.0 if self.rejects(self.random_state, *data) else 1.0)


def samples(*draws):
    """A sampler from a (function, size) for each group."""
    return lambda rng: {i: draw(rng, size) for i, (draw, size) in enumerate(draws)}


def with_power(cells, effect, rival="rival", n_data_sets=200, signs=(-1, 1)):
    """Yield a row's cells of type I error, then the power of the default and of its rival.

    ``rival`` is the textbook test's column, or a dict of these by the default's columns. The data
    come from the row's own ``sampler(rng, effect=...)``. The effect's sign is drawn from ``signs``,
    since skewness favours a side.
    """
    cells = {cell.column: cell for cell in cells}
    yield from cells.values()
    rivals = rival if isinstance(rival, dict) else {"default": rival}
    design = cells[next(iter(rivals))].sampler

    def sampler(rng):
        return design(rng, effect=rng.choice(signs) * effect)

    for column in dict.fromkeys([*rivals, *rivals.values()]):
        yield cells[column]._replace(
            column=column + POWER,
            sampler=sampler,
            n_data_sets=n_data_sets,
            rival=rivals[column] + POWER if column in rivals else "",
        )


@cache
def detectable(df, n_effects=1, n_tests=1):
    """Return the effect, in standard errors, at which an F test has a power of 80%.

    It tends to 2.8 for one effect. The level is 0.05, divided by the number of tests.
    """
    critical = stats.f.isf(0.05 / n_tests, n_effects, df)
    return optimize.brentq(lambda x: stats.ncf.sf(critical, n_effects, df, x * x) - 0.8, 1, 30)


def run_cell(cell, n_data_sets=None):
    start, count = time.perf_counter(), n_data_sets or cell.n_data_sets
    seed = zlib.crc32(f"{cell.table} {cell.row}".encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RobustPermWarning)  # Invalid tests are run on purpose.
        result = rp.rejection_rate(
            cell.test, cell.sampler, n_simulations=count, random_state=seed, progress=False
        )
    resamples = str(cell.test.n_resamples)
    if "bootstrap" in str(getattr(cell.test, "prepivot", "")):
        resamples += f" x {cell.test.n_bootstrap}"
    return [*cell[:3], result.rate, count, resamples, round(time.perf_counter() - start, 1)]


def read_results(path=RESULTS):
    if not path.exists():
        return pd.DataFrame(columns=FIELDS).set_index(KEY)
    return pd.read_csv(path, dtype={"resamples": str}, keep_default_na=False).set_index(KEY)


def run_and_save(cells, n_jobs, path=RESULTS):
    """Run the cells that the results file lacks, and append each as it finishes."""
    done = set(read_results(path).index)
    waiting = [cell for cell in cells if cell[:3] not in done]
    rows = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(
        map(delayed(run_cell), waiting)
    )
    with path.open("a", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        if not file.tell():
            writer.writerow(FIELDS)
        for row in rows:
            writer.writerow(row)
            file.flush()
            print(*row, sep=" | ", flush=True)
