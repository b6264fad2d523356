"""Table 1 of Chung and Romano (2013), on medians, and of their paper on U-statistics (2016)."""

import numpy as np

from robustperm import StudentizedPermutationTest as Test
from tests.studies.cells import Cell, Rule, samples


def law(name, *parameters):
    return lambda rng, size: getattr(rng, name)(*parameters, size=size)


# N(0,5) has the standard deviation 5.
NARROW, WIDE = law("normal", 0, 1), law("normal", 0, 5)
EQUAL_MEDIANS = {
    "N(0,1) N(0,5)": (NARROW, WIDE),
    "N(0,1) T(5)": (NARROW, law("standard_t", 5)),
    "Logistic U(-10,10)": (law("logistic"), law("uniform", -10, 10)),
    "Laplace Exp": (law("laplace", np.log(2)), law("exponential")),
}
EVEN_CHANCES = {
    "N(0,1) N(0,5)": (NARROW, WIDE),
    "N(0,5) T(3)": (WIDE, law("standard_t", 3)),  # Misprinted in Table 1; see its Table 2.
    "T(3) T(10)": (law("standard_t", 3), law("standard_t", 10)),
    "Normal Exp": (law("normal", 0.993875, 5), law("exponential", 1 / 0.993875)),
    "Beta Uniform": (law("beta", 10, 10), law("uniform")),
    "Gamma Gamma": (law("gamma", 1, 2), law("gamma", 0.63093, 4)),
    "Cauchy N(0,5)": (law("standard_cauchy"), WIDE),
}


def asymptotically(seed, data):
    return Test("wilcoxon", n_resamples=1).fit(data).pvalue_asymptotic <= 0.05


def rows(table, laws, sizes, columns):
    for name, (first, second) in laws.items():
        for m, n in sizes:
            for column, test in columns.items():
                yield Cell(
                    table, f"{name}; {m}, {n}", column, test, samples((first, m), (second, n))
                )


def plain_and_studentized(statistic, **options):
    forms = {"plain": "difference", "studentized": "wald"}
    return {
        name: Test(statistic, form=form, prepivot=None, n_resamples=999, **options)
        for name, form in forms.items()
    }


def cells():
    sizes = [(5, 5), (13, 21), (51, 101), (101, 101), (101, 201), (201, 201), (401, 401)]
    yield from rows(
        "CR13 1",
        EQUAL_MEDIANS,
        sizes,
        plain_and_studentized("median", reference=1, alternative="greater"),
    )
    columns = {**plain_and_studentized("wilcoxon"), "asymptotic": Rule(asymptotically)}
    yield from rows("CRU 1", EVEN_CHANCES, [(4, 4), (12, 18), (50, 100), (100, 100)], columns)
