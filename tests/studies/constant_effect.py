"""Type I error and power of the tests of a constant effect, and the quantile band's coverage."""

import numpy as np

from robustperm import ConstantEffectTest
from tests.studies.cells import Cell, Rule

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(5)": lambda rng, n: rng.standard_t(5, n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "mirrored lognormal": lambda rng, n: -rng.lognormal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "uniform": lambda rng, n: rng.random(n),
    "two modes": lambda rng, n: rng.normal(size=n) + 6 * (rng.random(n) < 0.5),
    "Poisson(5)": lambda rng, n: rng.poisson(5, n),
}
HARD_SHAPES = {
    "Pareto(1.5)": lambda rng, n: rng.pareto(1.5, n),
    "gamma(0.2)": lambda rng, n: rng.gamma(0.2, size=n),
    "beta(0.3, 0.7)": lambda rng, n: rng.beta(0.3, 0.7, n),
    "zero-inflated": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.6),
    "Bernoulli(0.3)": lambda rng, n: 1.0 * (rng.random(n) < 0.3),
    "two blocks": lambda rng, n: rng.random(n) + 3 * (rng.random(n) < 0.3),
    "rounded Laplace": lambda rng, n: rng.laplace(0, 2, n).round(),
}
# None of these was looked at while the method's settings were chosen.
UNSEEN_SHAPES = {
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "triangular": lambda rng, n: rng.triangular(0, 1, 1, n),
    "censored normal": lambda rng, n: rng.normal(size=n).clip(-0.5, None),
    "geometric(0.3)": lambda rng, n: rng.geometric(0.3, n),
    "three modes": lambda rng, n: rng.normal(size=n) + rng.choice([0, 5, 15], n),
}
TRUE_SCORES = {
    "normal": lambda x: -x,
    "t(5)": lambda x: -6 * x / (5 + x**2),
    "lognormal": lambda x: -(1 + np.log(x)) / x,
}
METHODS = {
    "khmaladze": ConstantEffectTest("khmaladze", n_resamples=399),
    "chung_olivares": ConstantEffectTest("chung_olivares", n_resamples=399),
    "max_pvalue": ConstantEffectTest("max_pvalue", n_resamples=199),
    "plug_in": ConstantEffectTest("plug_in", n_resamples=199),
}


def design(shape, m, n, heterogeneity=0.0):
    """m treated and n controls. The effect on an outcome y is 1 + heterogeneity * y."""
    return lambda rng: {
        "control": shape(rng, n),
        "treated": 1 + (1 + heterogeneity) * shape(rng, m),
    }


def band_misses(shape):
    """The treated are 1 + 1.5 y. The true quantiles of y come from a very large sample."""
    truth = 1 + 0.5 * np.quantile(shape(np.random.default_rng(0), 10**6), np.arange(1, 10) / 10)

    def misses(seed, data):
        test = ConstantEffectTest("chung_olivares", n_resamples=1, random_state=seed)
        band = test.fit(data).quantile_effects()
        return ((band.lower > truth) | (band.upper < truth)).any()

    return Rule(misses)


def cells():
    cvm = ConstantEffectTest(statistic="cvm", n_resamples=399)
    cautioned = Rule(
        lambda _, data: ConstantEffectTest("chung_olivares", n_resamples=1).fit(data).cautions
    )
    for name in ("lognormal", "normal", "exponential", "uniform"):
        for heterogeneity in (0.5, 0.2):
            row, sampler = f"{name}; {heterogeneity}", design(SHAPES[name], 200, 200, heterogeneity)
            for method, test in METHODS.items():
                yield Cell("constant power", row, method, test, sampler)
            yield Cell("constant power", row, "khmaladze, cvm", cvm, sampler, 500)
    for name, shape in (SHAPES | HARD_SHAPES | UNSEEN_SHAPES).items():
        for m, n in [(5, 8), (20, 30), (80, 120), (200, 200)]:
            row, sampler = f"{name}; {m}, {n}", design(shape, m, n)
            for method in METHODS if name in SHAPES else ["khmaladze"]:
                count = 500 if method == "khmaladze" and m < 80 else 2000
                yield Cell("constant level", row, method, METHODS[method], sampler, count)
            if name in SHAPES and m == 80:
                yield Cell("constant level", row, "its caution", cautioned, sampler, 200)
                yield Cell("constant level", row, "khmaladze, cvm", cvm, sampler, 1000)
    for name in ("normal", "lognormal", "Poisson(5)"):
        rule = band_misses(SHAPES[name])
        for m, n in [(20, 30), (200, 200)]:
            sampler = design(SHAPES[name], m, n, 0.5)
            yield Cell("quantile band", name, f"{m}, {n}", rule, sampler, 500)
