"""Level and power of the three tests of a constant effect."""

from robustperm import ConstantEffectTest
from tests.studies.cells import Cell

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
# None of these was looked at while the method's settings were chosen.
UNSEEN_SHAPES = {
    "Pareto(1.5)": lambda rng, n: rng.pareto(1.5, n),
    "gamma(0.2)": lambda rng, n: rng.gamma(0.2, size=n),
    "beta(0.3, 0.7)": lambda rng, n: rng.beta(0.3, 0.7, n),
    "zero-inflated": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.6),
    "Bernoulli(0.3)": lambda rng, n: 1.0 * (rng.random(n) < 0.3),
    "two blocks": lambda rng, n: rng.random(n) + 3 * (rng.random(n) < 0.3),
    "rounded Laplace": lambda rng, n: rng.laplace(0, 2, n).round(),
}
METHODS = {
    "khmaladze": ConstantEffectTest("khmaladze", n_resamples=399),
    "max_pvalue": ConstantEffectTest("max_pvalue", n_resamples=199),
    "plug_in": ConstantEffectTest("plug_in", n_resamples=199),
}


def design(shape, m, n, heterogeneity=0.0):
    """m treated and n controls. The effect on an outcome y is 1 + heterogeneity * y."""
    return lambda rng: {
        "control": shape(rng, n),
        "treated": 1 + (1 + heterogeneity) * shape(rng, m),
    }


def cells():
    for name in ("lognormal", "normal", "exponential", "uniform"):
        for heterogeneity in (0.2, 0.5):
            for method, test in METHODS.items():
                yield Cell(
                    "constant power",
                    f"{name}; {heterogeneity}",
                    method,
                    test,
                    design(SHAPES[name], 200, 200, heterogeneity),
                )
    for name, shape in (SHAPES | UNSEEN_SHAPES).items():
        for m, n in [(5, 8), (20, 30), (80, 120), (200, 200)]:
            for method in METHODS if name in SHAPES else ["khmaladze"]:
                yield Cell(
                    "constant level",
                    f"{name}; {m}, {n}",
                    method,
                    METHODS[method],
                    design(shape, m, n),
                )
