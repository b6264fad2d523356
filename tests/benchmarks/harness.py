"""Timing beside a peer, and memory and start-up in a fresh process."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits


class Row(NamedTuple):
    case: str
    ours: str
    peer: str
    figure: str
    target: str = ""
    met: bool = True


def best_times(*functions, budget=3.0, threads=1):
    """Return each function's fastest warm run. They alternate, so that drift affects all alike."""
    best = [np.inf] * len(functions)
    with threadpool_limits(threads):
        functions[0]()
        deadline, rounds = time.perf_counter() + budget, 0
        while rounds < 2 or time.perf_counter() < deadline:
            rounds += 1
            for i, function in enumerate(functions):
                turn_ends = time.perf_counter() + 0.1
                while (start := time.perf_counter()) < turn_ends:
                    function()
                    best[i] = min(best[i], time.perf_counter() - start)
    return best


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def speedup(case, ours, peer, floor=None, budget=3.0):
    return ratio_row(case, *best_times(ours, peer, budget=budget), floor)


def ratio_row(case, fast, slow, floor=None):
    target = f"at least {floor}x" if floor else ""
    met = not floor or slow / fast >= floor
    return Row(case, duration(fast), duration(slow), f"{slow / fast:.3g}x faster", target, met)


def cost(case, ours, baseline, ceiling=None):
    time_taken, base = best_times(ours, baseline)
    target = f"at most {ceiling}x" if ceiling else ""
    ratio = time_taken / base
    met = not ceiling or ratio <= ceiling
    return Row(case, duration(time_taken), duration(base), f"{ratio:.3g}x the time", target, met)


def timed(function):
    with threadpool_limits(1):
        start = time.perf_counter()
        function()
        return time.perf_counter() - start


def once(case, ours, baseline, ceiling=np.inf, seconds=np.inf):
    """As `cost`, for calls that are too long to repeat."""
    time_taken, base = timed(ours), timed(baseline)
    base = min(base, timed(baseline)) if base < 5 else base
    target = f"at most {ceiling}x" if ceiling < np.inf else f"at most {seconds} s"
    met, figure = time_taken <= min(seconds, ceiling * base), f"{time_taken / base:,.1f}x the time"
    return Row(case, duration(time_taken), duration(base), figure, target, met)


def in_fresh_process(code, **environment):
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", **environment}
    command = [sys.executable, "-c", f"import numpy as np, robustperm as rp, time\n{code}"]
    return float(subprocess.check_output(command, env=environment, text=True))


def peak_memory(case, setup, statement, ceiling):
    """Peak resident memory beyond the data and a small first fit. Linux only."""
    megabytes = in_fresh_process(f"""
def read(field):
    return next(int(s.split()[1]) for s in open("/proc/self/status") if s.startswith(field))
rng = np.random.default_rng(0)
rp.StudentizedPermutationTest().fit(dict(a=range(20), b=range(20)))
{setup}
before = read("VmRSS")
{statement}
print((read("VmHWM") - before) * 1024 / 1e6)
""")
    return Row(case, "", "", f"{megabytes:.0f} MB", f"under {ceiling:,} MB", megabytes < ceiling)


def normal_samples(*sizes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=size) for size in sizes]


def fitter(test, samples):
    """A whole fit from values and labels, as a function of no arguments."""
    y = np.concatenate(samples)
    groups = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    return lambda: test.fit(y, groups)
