"""Tables 1, 2, 3, A1 and A2 of Fogarty (2021)."""

from functools import partial

import numpy as np

import robustperm as rp
from tests.studies.cells import Cell, samples

Test = partial(rp.StudentizedPermutationTest, resampling="full")
# Permutations and data sets for the costliest cells. With 19, a p-value can still be exactly 0.05.
FEWEST = 19, 500


def cells():
    for table in (table_1, table_3, table_a2, table_a1, table_2):
        yield from table()


def table_1():
    columns = {
        "T": ("difference", ()),
        "S": ("wald", ()),
        "K": ("difference", ("gaussian",)),
        "E": ("wald", ("edgeworth",)),
    }
    for n in (50, 100, 250, 1000, 5000):
        first = (lambda rng, size: 8 - rng.exponential(8, size), 3 * n // 10)
        sampler = samples(first, (lambda rng, size: rng.exponential(5, size) - 5, 7 * n // 10))
        for name, (form, layers) in columns.items():
            # The paper's effect is the first group minus the second.
            options = {"form": form, "reference": 1, "alternative": "greater"}
            yield Cell(
                "F 1", f"n={n}", name, Test(prepivot=layers, n_resamples=999, **options), sampler
            )
            count = 199 if n <= 250 else 59
            test = Test(
                prepivot=(*layers, "bootstrap"), n_resamples=count, n_bootstrap=500, **options
            )
            yield Cell("F 1", f"n={n}", f"{name} boot", test, sampler, 1000)


def equicorrelated(rng, size, dimension, correlation):
    shared, individual = rng.normal(size=(size, 1)), rng.normal(size=(size, dimension))
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * individual


def table_2():
    for n in (150, 500, 1000, 2000, 5000):
        sampler = samples(
            (lambda rng, size: rng.lognormal(size=(size, 15)), 3 * n // 10),
            (lambda rng, size: np.exp(0.5) + equicorrelated(rng, size, 15, 0.8), 7 * n // 10),
        )
        for name, form in {"L": "hotelling", "S": "wald", "M": "max_t"}.items():
            for suffix, layers in {"": (), " Gauss": ("gaussian",)}.items():
                yield Cell(
                    "F 2",
                    f"n={n}",
                    name + suffix,
                    Test(form=form, prepivot=layers, n_resamples=199),
                    sampler,
                )
                count, n_sets = (59 if layers else 99, 1000) if n == 150 else FEWEST
                test = Test(
                    form=form, prepivot=(*layers, "bootstrap"), n_resamples=count, n_bootstrap=200
                )
                yield Cell("F 2", f"n={n}", f"{name}{suffix} boot", test, sampler, n_sets)


def four_groups(n, draws):
    return samples(*((draw, (i + 1) * n // 10) for i, draw in enumerate(draws)))


def with_and_without_bootstrap(
    table, n, forms, sampler, n_resamples, n_with_bootstrap, n_sets=1000
):
    for name, form in forms.items():
        yield Cell(
            table, f"n={n}", name, Test(form=form, prepivot=None, n_resamples=n_resamples), sampler
        )
        test = Test(form=form, prepivot="bootstrap", n_resamples=n_with_bootstrap, n_bootstrap=200)
        yield Cell(table, f"n={n}", f"{name} boot", test, sampler, n_sets)


def table_3():
    def centred(sigma):
        return lambda rng, size: rng.lognormal(0, sigma, size) - np.exp(sigma**2 / 2)

    for n in (100, 250, 1000, 2000):
        sampler = four_groups(n, map(centred, (0.7, 0.55, 0.4, 0.25)))
        forms = {"F": "anova_f", "T": "tukey", "W": "wald"}
        yield from with_and_without_bootstrap(
            "F 3", n, forms, sampler, 999, 199 if n <= 250 else 99
        )


def table_a1():
    def centred(variance, correlation):
        return lambda rng, size: (
            np.exp(variance**0.5 * equicorrelated(rng, size, 10, correlation))
            - np.exp(variance / 2)
        )

    for n in (200, 1000, 2000):
        sampler = four_groups(n, map(centred, (1, 0.8, 0.6, 0.4), (0.3, 0.5, 0.7, 0.9)))
        forms = {"W": "wilks", "P-B": "pillai", "L-H": "lawley_hotelling", "R": "roy"}
        effort = (99, 1000) if n == 200 else FEWEST
        yield from with_and_without_bootstrap("F A1", n, forms, sampler, 199, *effort)


def table_a2():
    for n in (13, 51, 201, 401):
        sampler = samples(
            (lambda rng, size: rng.normal(0, 1, size), n),
            (lambda rng, size: rng.normal(0, 5, size), n),
        )
        for name, form in {"T": "difference", "S": "wald"}.items():
            options = {"statistic": "median", "form": form, "alternative": "greater"}
            yield Cell(
                "F A2", f"{n}, {n}", name, Test(prepivot=None, n_resamples=999, **options), sampler
            )
            test = Test(prepivot="bootstrap", n_resamples=199, n_bootstrap=500, **options)
            yield Cell("F A2", f"{n}, {n}", f"{name} boot", test, sampler, 1000)
