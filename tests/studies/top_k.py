"""The error of the top-K approximation, beside the Monte Carlo error: python -m tests.studies.top_k

For one data set of each kind, this finds the 2.5% points of the approximate distribution of t, and
prints the percentages of the full permutation distribution beyond them.
"""

import numpy as np

import robustperm as rp

N_RESAMPLES = 400_000
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal, sigma 1": lambda rng, n: rng.lognormal(0, 1, n),
    "lognormal, sigma 2": lambda rng, n: rng.lognormal(0, 2, n),
    "Pareto, index 2.5": lambda rng, n: rng.pareto(2.5, n),
    "98% zeros": lambda rng, n: rng.lognormal(0, 1, n) * (rng.random(n) < 0.02),
    "Poisson, mean 0.3": lambda rng, n: rng.poisson(0.3, n),
}
SIZES = [(6000, 6000), (600, 11_400), (1000, 99_000)]


def tails(y, n_first):
    approximate, full = (
        rp.StudentizedPermutationTest(n_resamples=N_RESAMPLES, resampling=x, random_state=0)
        .fit(y, np.arange(len(y)) < n_first)
        .null_distribution
        for x in ("linearized", "full")
    )
    low, high = np.quantile(approximate, [0.025, 0.975])
    return f"{100 * np.mean(full < low):.2f}, {100 * np.mean(full > high):.2f}"


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print("| |", " | ".join(f"{a:,} and {b:,}" for a, b in SIZES), "|\n|---|---|---|---|")
    for name, draw in SHAPES.items():
        print(f"| {name} |", " | ".join(tails(draw(rng, a + b), a) for a, b in SIZES), "|")
    for text, count in [("These figures", N_RESAMPLES / 2), ("The default's tails", 9999)]:
        print(f"{text} have a Monte Carlo error of {100 * (0.025 * 0.975 / count) ** 0.5:.2f}.")
