"""Censored times: type I error and power, beside the Wald, unstudentized and log-rank tests."""

from functools import cache, partial

import numpy as np
from scipy import integrate, optimize

import robustperm as rp
from robustperm.statistics.kaplan_meier import Curve
from tests.studies.cells import Cell, Rule, with_power

Test = rp.StudentizedPermutationTest
RESAMPLES, HORIZON = 399, 10.0
MEAN, PROBABILITY = rp.RestrictedMean(HORIZON), rp.SurvivalProbability(6.0)
EFFECT = 2.8 * 1.4  # Censoring and the horizon leave about half of the information.


@cache
def scale_of(shape, statistic):
    """Return the Weibull scale at which the statistic equals that of an exponential of mean 8."""
    if statistic == "median":
        return 8 * np.log(2) ** (1 - 1 / shape)
    if statistic == PROBABILITY:
        return statistic.time / (statistic.time / 8) ** (1 / shape)

    def area(shape, scale):
        return integrate.quad(lambda t: np.exp(-((t / scale) ** shape)), 0, HORIZON)[0]

    return optimize.brentq(lambda scale: area(shape, scale) - area(1, 8), 1, 100)


def is_followed(time, event, statistic):
    curve = Curve.of(np.array([time, ~event]))
    if statistic == "median":
        return curve.survival[-1] <= 0.5
    return curve.known_until >= (HORIZON if statistic == MEAN else getattr(statistic, "time", 0))


def arms(statistic, sizes, shapes=(1, 1), censoring=(30, 30), gain=1.0):
    """Weibull times, censored by exponential ones of these means. Data that the test would
    refuse, for too short a follow-up, are drawn again. The sampler's ``effect`` multiplies the
    second arm's times, and is in units of the standard error of a log rate without censoring."""
    error = np.sqrt(1 / sizes[0] + 1 / sizes[1])

    def arm(rng, n, shape, mean, factor):
        while True:
            scale = 8 if shape == 1 else scale_of(shape, statistic)
            time, end = factor * scale * rng.weibull(shape, n), rng.exponential(mean, n)
            if is_followed(np.minimum(time, end), time <= end, statistic):
                return np.minimum(time, end), time <= end

    def sampler(rng, effect=0.0):
        by_arm = zip(sizes, shapes, censoring, (1.0, gain * np.exp(effect * error)), strict=True)
        time, event = map(
            np.concatenate, zip(*(arm(rng, *settings) for settings in by_arm), strict=True)
        )
        return rp.Surv(time, event), np.repeat([0, 1], sizes)

    return sampler


def large_sample(test):
    return Rule(lambda seed, *data: test.fit(*data).pvalue_asymptotic <= 0.05)


def beside_wald(table, row, statistic, sampler, count):
    ours = Cell(table, row, "default", Test(statistic, n_resamples=RESAMPLES), sampler, count)
    wald = large_sample(Test(statistic, prepivot=None, n_resamples=1))
    both = [ours, Cell(table, row, "Wald", wald, sampler, count)]
    signs = (1,) if statistic == "median" else (-1, 1)  # Its error is too large to show a fall.
    return both if "power" in row else with_power(both, EFFECT, "Wald", signs=signs)


DESIGNS = {
    "unequal censoring": {"censoring": (12, 60)},
    "crossing curves, the small group's flatter": {"shapes": (0.6, 2), "censoring": (15, 40)},
    "crossing curves, the small group's steeper": {"shapes": (2, 0.6), "censoring": (15, 40)},
}


def of_the_restricted_mean():
    rows = {"one law; 15, 15": arms(MEAN, (15, 15))}
    for m, n in ((12, 36), (30, 90)):
        rows |= {
            f"{name}; {m}, {n}": arms(MEAN, (m, n), **settings)
            for name, settings in DESIGNS.items()
        }
    rows["power; 40, 40"] = arms(MEAN, (40, 40), gain=2.0)
    unstudentized = Test(MEAN, form="difference", prepivot=None, n_resamples=RESAMPLES)
    for row, sampler in rows.items():
        yield from beside_wald("restricted mean", row, MEAN, sampler, 3000)
        yield Cell("restricted mean", row, "plain permutation", unstudentized, sampler, 1000)


def of_other_statistics():
    for name, statistic in (("survival probability", PROBABILITY), ("censored median", "median")):
        for m, n in ((12, 36), (30, 90)):
            for design, settings in list(DESIGNS.items())[:2]:
                sampler = arms(statistic, (m, n), **settings)
                yield from beside_wald(name, f"{design}; {m}, {n}", statistic, sampler, 2000)
        sampler = arms(statistic, (40, 40), gain=2.0)
        yield from beside_wald(name, "power; 40, 40", statistic, sampler, 1000)


def of_the_logrank():
    rows = {
        "unequal censoring; 12, 36": arms(None, (12, 36), censoring=(12, 60)),
        "unequal censoring; 30, 90": arms(None, (30, 90), censoring=(12, 60)),
        "power; 40, 40": arms(None, (40, 40), gain=2.0),
    }
    test, usual = (rp.DistributionTest("logrank", n_resamples=n) for n in (RESAMPLES, 1))
    for row, sampler in rows.items():
        both = [
            Cell("log-rank", row, "permuted", test, sampler),
            Cell("log-rank", row, "chi-square", large_sample(usual), sampler),
        ]
        yield from both if "power" in row else with_power(both, 3.4, {"permuted": "chi-square"})


def in_design(design):
    """Sample under the null, with a shared frailty or a covariate, and with unequal censoring."""

    def sampler(rng, effect=0.0):
        row = np.arange(60 if design == "two eyes" else 120)
        unit = {"two eyes": row // 2, "clusters": row // 5, "strata": row % 2}.get(design, row)
        arm = {"two eyes": row % 2, "clusters": unit % 3 > 0}.get(design, row % 3 > 0)
        risk = rng.normal(0, 0.6, len(row))[unit]
        gain = np.exp(effect * arm * np.sqrt(1 / np.sum(arm) + 1 / np.sum(arm == 0)))
        while True:
            time = 8 * gain * np.exp(risk) * rng.exponential(size=len(row))
            end = rng.exponential(np.where(arm, 60, 15))
            time, event = np.minimum(time, end), time <= end
            if all(is_followed(time[arm == g], event[arm == g], MEAN) for g in (0, 1)):
                return ({"t": time, "e": event, "arm": arm, "unit": unit, "risk": risk},)

    def rejects(seed, data, is_wald=False):
        options = {"statistic": MEAN, "n_resamples": 199, "random_state": seed}
        options |= {"prepivot": None, "n_resamples": 1} if is_wald else {}
        if design == "two eyes":
            result = rp.RepeatedMeasuresTest(**options).fit("Surv(t, e) ~ arm | unit", data)
        else:
            column = data["risk" if design == "covariates" else "unit"]
            y = rp.Surv(data["t"], data["e"])
            try:
                result = Test(**options).fit(y, data["arm"], **{design: column})
            except ValueError as error:
                if "end too early" not in str(error):
                    raise
                return False  # A stratum's follow-up is too short, which counts as no rejection.
        return (result.pvalue_asymptotic if is_wald else result.pvalue) <= 0.05

    return {"default": Rule(rejects, 199), "Wald": Rule(partial(rejects, is_wald=True))}, sampler


def cells():
    yield from of_the_restricted_mean()
    yield from of_other_statistics()
    yield from of_the_logrank()
    for design in ("strata", "clusters", "covariates", "two eyes"):
        tests, sampler = in_design(design)
        level = (Cell("survival designs", design, *x, sampler, 1000) for x in tests.items())
        yield from with_power(level, EFFECT * (1.3 if design == "clusters" else 1), "Wald")
