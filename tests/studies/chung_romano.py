"""Table 1 of Chung and Romano (2013), on medians, and of their paper on U-statistics (2016)."""

import numpy as np

from robustperm import StudentizedPermutationTest as Test
from tests.studies.cells import Cell, Rule, samples


def distribution(name, *parameters):
    return lambda rng, size: getattr(rng, name)(*parameters, size=size)


# N(0,5) has the standard deviation 5.
NARROW, WIDE = distribution("normal", 0, 1), distribution("normal", 0, 5)
EQUAL_MEDIANS = {
    "N(0,1) N(0,5)": (NARROW, WIDE),
    "N(0,1) T(5)": (NARROW, distribution("standard_t", 5)),
    "Logistic U(-10,10)": (distribution("logistic"), distribution("uniform", -10, 10)),
    "Laplace Exp": (distribution("laplace", np.log(2)), distribution("exponential")),
}
WILCOXON_NULLS = {
    "N(0,1) N(0,5)": (NARROW, WIDE),
    "N(0,5) T(3)": (WIDE, distribution("standard_t", 3)),  # Misprinted in Table 1; see its Table 2.
    "T(3) T(10)": (distribution("standard_t", 3), distribution("standard_t", 10)),
    "Normal Exp": (distribution("normal", 0.993875, 5), distribution("exponential", 1 / 0.993875)),
    "Beta Uniform": (distribution("beta", 10, 10), distribution("uniform")),
    "Gamma Gamma": (distribution("gamma", 1, 2), distribution("gamma", 0.63093, 4)),
    "Cauchy N(0,5)": (distribution("standard_cauchy"), WIDE),
}


def asymptotically(seed, data):
    return Test("wilcoxon", n_resamples=1).fit(data).pvalue_asymptotic <= 0.05


def rows(table, distributions, sizes, columns):
    for name, (first, second) in distributions.items():
        for m, n in sizes:
            for column, test in columns.items():
                yield Cell(
                    table, f"{name}; {m}, {n}", column, test, samples((first, m), (second, n))
                )


def unstudentized_and_studentized(statistic, **options):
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
        unstudentized_and_studentized("median", reference=1, alternative="greater"),
    )
    columns = {**unstudentized_and_studentized("wilcoxon"), "asymptotic": Rule(asymptotically)}
    yield from rows("CRU 1", WILCOXON_NULLS, [(4, 4), (12, 18), (50, 100), (100, 100)], columns)
