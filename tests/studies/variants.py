"""Changes to a design or a test that were tried, to explain a discrepancy from a published figure.

A cell's row names the published cell, as "table: row: column", and its column the change.
"""

import numpy as np
from scipy import stats

from robustperm import StudentizedPermutationTest as Test
from tests.studies import fogarty, konietschke_pauly
from tests.studies.cells import Cell, Rule, samples
from tests.studies.chung_romano import EQUAL_MEDIANS, WILCOXON_NULLS
from tests.studies.constant_effect import SHAPES, design


def randomized(statistic, **options):
    def rejects(seed, data):
        result = Test(
            statistic, form="difference", prepivot=None, random_state=seed, **options
        ).fit(data)
        return np.random.default_rng(seed).random() < result.rejection_probability()

    return Rule(rejects)


def finite_and_beyond_the_normal_point(seed, data):
    return 1.96 < abs(Test("wilcoxon", n_resamples=1).fit(data).statistic) < np.inf


def medians_in_numpy(misweighted):
    """The paper's formula without this library; or with m / n on the second variance."""

    def median_and_variance(x):
        n, x = x.shape[1], np.sort(x)
        weights = np.diff(stats.binom.sf(n // 2, n, np.arange(n + 1) / n))
        return x[:, n // 2], (x - x[:, [n // 2]]) ** 2 @ weights

    def rejects(seed, data):
        (m, n), pooled = map(len, data.values()), np.concatenate(list(data.values()))
        permuted_samples = np.vstack(
            [pooled, np.random.default_rng(seed).permuted(np.tile(pooled, (199, 1)), axis=1)]
        )
        (a, u), (b, v) = map(median_and_variance, np.split(permuted_samples, [m], axis=1))
        t = (a - b) / np.sqrt(u + v * (m / n if misweighted else 1))
        return np.mean(t >= t[0]) <= 0.05

    return Rule(rejects, 199)


def pooled_pairs_in_numpy(seed, first, second):
    pooled, rng = np.concatenate([first, second]), np.random.default_rng(seed)
    orderings = np.vstack([pooled, rng.permuted(np.tile(pooled, (399, 1)), axis=1)])
    d = np.subtract(*np.split(orderings, 2, axis=1))
    t = d.mean(axis=1) / d.std(axis=1)
    return 2 * min(np.mean(t >= t[0]), np.mean(t <= t[0])) <= 0.05


def scipys_plug_in(level):
    def rejects(seed, data):
        return stats.ks_2samp(*(x - x.mean() for x in data.values())).pvalue <= level

    return Rule(rejects)


def variant(published, change, test, distributions, m, n):
    return Cell(
        "variants", published, change, test, samples((distributions[0], m), (distributions[1], n))
    )


def cells():
    for name in ("N(0,1) N(0,5)", "Logistic U(-10,10)", "Laplace Exp"):
        test = randomized("median", reference=1, alternative="greater")
        yield variant(
            f"CR13 1: {name}; 5, 5: plain", "randomized test", test, EQUAL_MEDIANS[name], 5, 5
        )
    for name in ("N(0,1) N(0,5)", "Logistic U(-10,10)"):
        for m, n in [(13, 21), (51, 101)]:
            for change, misweighted in [
                ("the formula in plain NumPy", False),
                ("with a factor m/n", True),
            ]:
                published = f"CR13 1: {name}; {m}, {n}: studentized"
                yield variant(
                    published, change, medians_in_numpy(misweighted), EQUAL_MEDIANS[name], m, n
                )
    for name, distributions in WILCOXON_NULLS.items():
        rule = Rule(finite_and_beyond_the_normal_point)
        yield variant(
            f"CRU 1: {name}; 4, 4: asymptotic",
            "infinite values do not reject",
            rule,
            distributions,
            4,
            4,
        )
    for name in ("T(3) T(10)", "Normal Exp", "Gamma Gamma"):
        yield variant(
            f"CRU 1: {name}; 4, 4: plain",
            "randomized test",
            randomized("wilcoxon"),
            WILCOXON_NULLS[name],
            4,
            4,
        )
    for m, n in [(12, 18), (50, 100)]:
        test = Test("wilcoxon", form="difference", prepivot=None, n_resamples=999)
        yield variant(
            f"CRU 1: Normal Exp; {m}, {n}: plain",
            "groups swapped",
            test,
            WILCOXON_NULLS["Normal Exp"][::-1],
            m,
            n,
        )
    for m, n in [(5, 8), (30, 50)]:
        for level in (0.05, 0.04):
            sampler = design(SHAPES["lognormal"], m, n)
            yield Cell(
                "variants",
                f"CO 1: lognormal; {m}, {n}: plug_in",
                f"scipy's KS test at {level}",
                scipys_plug_in(level),
                sampler,
            )
    again = {
        ("F A2", "51, 51", "S boot"): 5000,
        ("KP 1", "lognormal; 0.9", "I"): 20_000,
    }
    for cell in (*fogarty.table_a2(), *konietschke_pauly.cells()):
        if count := again.get(cell[:3]):
            yield Cell(
                "variants",
                ": ".join(cell[:3]),
                f"{count:,} new data sets",
                cell.test,
                cell.sampler,
                count,
            )
    _, pooled, *_ = konietschke_pauly.row(
        "KP 1", "", konietschke_pauly.EXCHANGEABLE["lognormal"], 7, 0.9
    )
    yield Cell(
        "variants",
        "KP 1: lognormal; 0.9: I",
        "the scheme in plain NumPy",
        Rule(pooled_pairs_in_numpy),
        pooled.sampler,
        20_000,
    )
