"""Tables 1 and 2 of Chung and Olivares, with their comparators from the quantile process."""

import numpy as np

import robustperm as rp
from tests.studies.cells import Cell, Rule
from tests.studies.constant_effect import METHODS, SHAPES, TRUE_SCORES, design

N_DRAWS = 199
LEVELS = np.linspace(0.05, 0.95, 19)


def known_shift(seed, data):
    """The randomized test, since the paper's rates are near 0.05 even for 13 rows."""
    result = rp.DistributionTest(shift=1, n_resamples=N_DRAWS, random_state=seed).fit(data)
    return np.random.default_rng(seed).random() < result.rejection_probability()


def quantile_process(control, treated):
    """The quantile treatment effects less the mean one, along the last axis."""

    def centred_quantiles(x):
        return np.sort(x)[..., (LEVELS * x.shape[-1]).astype(int)] - x.mean(axis=-1, keepdims=True)

    return centred_quantiles(treated) - centred_quantiles(control)


def resampled_process_rejects(data, drawn, scale=1.0):
    """Chernozhukov and Fernandez-Val's test: the drawn processes are centred at the data's."""
    observed = quantile_process(*data)
    return abs(observed).max() > scale * np.quantile(
        abs(quantile_process(*drawn) - observed).max(axis=1), 0.95
    )


def bootstrap(seed, data):
    rng, data = np.random.default_rng(seed), list(data.values())
    return resampled_process_rejects(data, [rng.choice(x, (N_DRAWS, len(x))) for x in data])


def subsampling(seed, data):
    """The paper's size, 20 + N ** 0.25, exceeds 13 rows; a row of each group is then left out."""
    rng, data = np.random.default_rng(seed), list(data.values())
    total = sum(map(len, data))
    sizes = [min(round((20 + total**0.25) * len(x) / total), len(x) - 1) for x in data]
    picks = [
        rng.random((N_DRAWS, len(x))).argpartition(b)[:, :b]
        for x, b in zip(data, sizes, strict=True)
    ]
    drawn = [x[rows] for x, rows in zip(data, picks, strict=True)]
    # The subsamples are no small part of the data, so the rate has its finite-population factor.
    return resampled_process_rejects(data, drawn, np.sqrt(sum(sizes) / (total - sum(sizes))))


def with_the_true_score(name):
    return rp.ConstantEffectTest("chung_olivares", score=TRUE_SCORES[name], n_resamples=399)


def cells():
    columns = {
        "known shift": Rule(known_shift, N_DRAWS),
        **METHODS,
        "subsampling": Rule(subsampling, N_DRAWS),
        "bootstrap": Rule(bootstrap, N_DRAWS),
    }
    for name in ("normal", "lognormal", "t(5)"):
        for m, n in [(5, 8), (20, 30), (30, 50), (80, 120)]:
            for column, test in (columns | {"true score": with_the_true_score(name)}).items():
                row, count = f"{name}; {m}, {n}", 1000 if column == "khmaladze" else 2000
                yield Cell("CO 1", row, column, test, design(SHAPES[name], m, n), count)
    columns["true score"] = with_the_true_score("lognormal")
    for total in (50, 100, 400, 800):
        for heterogeneity in (0.0, 0.2, 0.5):
            sampler = design(SHAPES["lognormal"], total // 2, total // 2, heterogeneity)
            for column in (
                "chung_olivares",
                "true score",
                "khmaladze",
                "max_pvalue",
                "subsampling",
            ):
                row, count = f"N={total}; {heterogeneity}", 1000 if column == "khmaladze" else 2000
                yield Cell("CO 2", row, column, columns[column], sampler, count)
