"""Print the benchmark table: python -m tests.benchmarks [suite ...]"""

import importlib
import sys

SUITES = [
    "means",
    "two_sample",
    "designs",
    "others",
    "features",
    "opinions",
    "experiments",
    "regression",
    "repeated",
]

if __name__ == "__main__":
    print("| case | ours | peer | result | target |\n|---|---|---|---|---|")
    for suite in sys.argv[1:] or SUITES:
        for row in importlib.import_module(f"tests.benchmarks.{suite}").run():
            target = row.target if row.met else f"{row.target}: **missed**"
            print("|", " | ".join([*row[:4], target]), "|", flush=True)
