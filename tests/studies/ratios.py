"""Coverage of ratios and standardized effects, and type I error under sampling weights.

The competitors are the delta method and weighted least squares with HC2.
"""

import itertools
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import special

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.rivals import scores
from tests.studies.shapes import centre, draw, spread

N_RESAMPLES = 399
Z = special.ndtri(0.975)
AMOUNTS = {  # Each turns a standard normal variable into an amount.
    "exponential": lambda z: -special.log_ndtr(-z),
    "lognormal": np.exp,
    "70% zeros": lambda z: np.maximum(-special.log_ndtr(-z) + np.log(0.3), 0),
}


def amounts(shape, sizes, lift, has_covariate, is_a_factor=True):
    """The covariate is an earlier amount. A lift multiplies each amount, or else adds to it."""
    groups, amount = np.repeat([0, 1], sizes), AMOUNTS[shape]
    mean = amount(special.ndtri((np.arange(10**6) + 0.5) / 10**6)).mean()

    def sampler(rng):
        before, errors = rng.normal(size=(2, len(groups)))
        y = amount(0.8 * before + 0.6 * errors)
        y += lift * groups * (y if is_a_factor else mean)
        return {"y": y, "groups": groups, "covariates": amount(before) if has_covariate else None}

    return sampler


def events(sizes, risks):
    groups = np.repeat([0, 1], sizes)
    return lambda rng: {
        "y": 1.0 * (rng.random(len(groups)) < np.take(risks, groups)),
        "groups": groups,
    }


def paired_events(size, risks, correlation):
    def sampler(rng):
        z = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], size)
        return dict(zip(("first", "second"), 1.0 * (special.ndtr(z) < risks).T, strict=True))

    return sampler


def shifted_groups(shape, sizes, sd_ratio, effect):
    groups = np.repeat([0, 1], sizes)
    shift, sds = effect * np.sqrt((sd_ratio**2 + 1) / 2) * groups, np.where(groups, 1, sd_ratio)
    return lambda rng: {"y": draw(rng, shape, len(groups)) * sds + shift, "groups": groups}


def weighted_error(weights, is_first=None):
    """Return the standard error of a weighted mean of values with SD 1, or of a difference."""
    parts = [weights] if is_first is None else [weights[is_first], weights[~is_first]]
    return np.sqrt(sum(w @ w / w.sum() ** 2 for w in parts))


def weighted(shape, sizes, sigma, slope=0.0, about="mean"):
    """The first group's weights are lognormal, and may rise with a normal response.

    The sampler's ``effect`` shifts that group, or its log SD if ``about`` is "variance", by that
    many standard errors of a mean.
    """
    groups = np.repeat([0, 1], sizes)
    is_first = groups == 0

    def sampler(rng, effect=0.0):
        z = rng.normal(size=len(groups))
        y = draw(rng, shape, len(groups)) - centre(shape, about)
        # Weighting by exp(sigma z) moves the mean of z to sigma.
        y = np.where(is_first, np.sqrt(1 - slope**2) * y + slope * (z - sigma), y)
        weights = np.exp(sigma * z * is_first)
        shift = effect * weighted_error(weights, is_first) * is_first
        y = y * np.exp(shift) if about == "variance" else y + shift
        return {"y": y, "groups": groups, "weights": weights}

    return sampler


def weighted_rates(rng, effect=0.0):
    data = weighted("normal", (40, 160), 1)(rng, 1.3 * effect)  # The views' RMS over their mean.
    views = rng.geometric(0.3, len(data["y"]))
    return data | {"y": np.column_stack([views * (5 + data["y"]), views])}


def weighted_events(rng, effect=0.0):
    """An effect is upwards, since the events are too few to show a fall."""
    data = weighted("normal", (40, 160), 1)(rng, 1.4 * abs(effect))
    return data | {"y": 1.0 * (data["y"] > special.ndtri(0.8))}


def weighted_pairs(rng, effect=0.0):
    first, weights = draw(rng, "moderate skew", 40), rng.lognormal(size=40)
    return {"first": first + effect * weighted_error(weights), "weights": weights}


def _fit(seed, data, **settings):
    test = rp.StudentizedPermutationTest(n_resamples=N_RESAMPLES, random_state=seed, **settings)
    return test.fit(**data)


def keeps(compare, truth, seed, data):
    """Return whether test inversion covers the true value. Without events, it covers all."""
    return not data["y"].any() or _fit(seed, data, compare=compare, value=truth).pvalue > 0.05


def keeps_of_pairs(truth, seed, data):
    """Count a refusal, for a condition without events, as covering the true value."""
    test = rp.PairedPermutationTest(
        compare="ratio", value=truth, n_resamples=N_RESAMPLES, random_state=seed
    )
    return not all(x.any() for x in data.values()) or test.fit(**data).pvalue > 0.05


def covers(compare, truth, seed, data):
    lower, upper = _fit(seed, data, compare=compare).conf_int().to_numpy()[0]
    return lower <= truth <= upper


def _samples(data):
    return [data["y"][data["groups"] == g] for g in (0, 1)]


def delta_lift(truth, seed, data):
    """With a covariate, the two means are Lin's."""
    design = np.eye(2)[data["groups"]]
    if (x := data["covariates"]) is not None:
        design = np.hstack([design, design * (x - x.mean())[:, None]])
    fitted = sm.OLS(data["y"], design).fit(cov_type="HC2")
    a, b = fitted.params[:2]
    slopes = np.array([-b / a**2, 1 / a])
    return abs(b / a - 1 - truth) <= Z * np.sqrt(slopes @ fitted.cov_params()[:2, :2] @ slopes)


def delta_events(compare, truth, seed, data):
    """On the logarithm. A table with an empty cell gets half an event in each."""
    table = np.array([[x.sum(), (1 - x).sum()] for x in _samples(data)])
    table += 0.5 * (not table.all())
    yes, bottom = table[:, 0], table.sum(axis=1) if compare == "ratio" else table[:, 1]
    variance = np.sum(1 / yes + (-1 if compare == "ratio" else 1) / bottom)
    return abs(np.diff(np.log(yes / bottom)).item() - np.log(truth)) <= Z * np.sqrt(variance)


def delta_standardized(truth, seed, data):
    """For normal data, whose variances may differ."""
    a, b = _samples(data)
    variances, df = np.array([a.var(ddof=1), b.var(ddof=1)]), np.array([len(a), len(b)]) - 1
    mean = variances.mean()
    d = (b.mean() - a.mean()) / np.sqrt(mean)
    variance = d**2 * np.sum(variances**2 / df) / (8 * mean**2) + np.sum(variances / df) / mean
    return abs(d - truth) <= Z * np.sqrt(variance)


def rejects(settings, seed, data):
    return _fit(seed, data, **settings).pvalue <= 0.05


def rejects_of_pairs(seed, data):
    test = rp.PairedPermutationTest(n_resamples=N_RESAMPLES, random_state=seed)
    return test.fit(**data).pvalue <= 0.05


def least_squares(seed, data):
    model = sm.WLS(data["y"], sm.add_constant(data["groups"]), data["weights"])
    return model.fit(cov_type="HC2", use_t=True).pvalues[1] <= 0.05


def least_squares_of(statistic, seed, data):
    """Least squares on the statistic's scores, on a ratio's rates, or on the pairs' differences."""
    if "first" in data:
        model = sm.WLS(data["first"], np.ones(len(data["first"])), data["weights"])
        return model.fit(cov_type="HC2", use_t=True).pvalues[0] <= 0.05
    y, weights = scores(statistic, data["y"], data["groups"]), data["weights"]
    if y.ndim == 2:
        y, weights = y[:, 0] / y[:, 1], weights * y[:, 1]
    return least_squares(seed, data | {"y": y, "weights": weights})


def _weights_row(row, ours, rival, sampler, count=2000, sd=1.0):
    rules = {"default": Rule(ours), "WLS with HC2": Rule(rival)}
    level = (Cell("weights level", row, *rule, sampler, count) for rule in rules.items())
    return with_power(level, sd * detectable(20), "WLS with HC2")


def _coverage(table, row, sampler, ours, delta, count=1000):
    yield Cell(table, row, "default", Rule(ours, N_RESAMPLES), sampler, count)
    yield Cell(table, row, "delta method", Rule(delta), sampler, count)


def _weights():
    layouts = {
        "40, 40; normal": ("normal", (40, 40), 1),
        "40, 160; normal": ("normal", (40, 160), 1),
        "40, 40; moderate skew": ("moderate skew", (40, 40), 1),
        "40, 160; moderate skew": ("moderate skew", (40, 160), 1),
        "40, 40; normal; sigma 1.5": ("normal", (40, 40), 1.5),
        "40, 40; weights rise with the response": ("normal", (40, 40), 1, 0.5),
    }
    for row, layout in layouts.items():
        yield from _weights_row(row, partial(rejects, {}), least_squares, weighted(*layout))
    for statistic in ("median", "wilcoxon", "variance"):
        rules = partial(rejects, {"statistic": statistic}), partial(least_squares_of, statistic)
        about = "variance" if statistic == "variance" else "mean"
        row, sampler = f"40, 40; normal; {statistic}", weighted("normal", (40, 40), 1, about=about)
        yield from _weights_row(row, *rules, sampler, 600, spread("normal", statistic))


def _other_weights():
    for row, rule, sampler in [
        ("40, 160; ratio of sums", partial(rejects, {"statistic": "ratio"}), weighted_rates),
        ("40, 160; a risk of 20%", partial(rejects, {}), weighted_events),
        ("40 pairs; moderate skew", rejects_of_pairs, weighted_pairs),
    ]:
        yield from _weights_row(row, rule, partial(least_squares_of, "mean"), sampler)


def _lifts():
    layouts = [
        *itertools.product(AMOUNTS, [(40, 120)], [0.0, 0.5], [False, True], [True]),
        *itertools.product(["lognormal"], [(100, 100)], [0.5], [False, True], [False]),
    ]
    for shape, sizes, lift, has_covariate, is_a_factor in layouts:
        row = f"{shape}; {sizes[0]}, {sizes[1]}; lift {lift:.0%}"
        row += " by a shift" * (not is_a_factor) + "; covariate" * has_covariate
        sampler = amounts(shape, sizes, lift, has_covariate, is_a_factor)
        rules = partial(keeps, "lift", lift), partial(delta_lift, lift)
        yield from _coverage("lift coverage", row, sampler, *rules)


def _risks():
    for (sizes, (p, q)), compare in itertools.product(
        [
            ((50, 50), (0.2, 0.04)),
            ((50, 50), (0.04, 0.08)),
            ((50, 50), (0.04, 0.04)),
            ((50, 200), (0.04, 0.12)),
            ((50, 50), (0.3, 0.6)),
        ],
        ["ratio", "odds_ratio"],
    ):
        truth = q / p * (1 if compare == "ratio" else (1 - p) / (1 - q))
        row = f"{compare}; {p * sizes[0]:g} in {sizes[0]}, {q * sizes[1]:g} in {sizes[1]}"
        rules = partial(keeps, compare, truth), partial(delta_events, compare, truth)
        yield from _coverage("risk coverage", row, events(sizes, (p, q)), *rules, 1500)


def _paired_risks():
    for p, q in [(0.4, 0.44), (0.1, 0.2)]:
        rule, row = (
            Rule(partial(keeps_of_pairs, q / p)),
            f"ratio; {50 * p:g}, then {50 * q:g} in 50 pairs",
        )
        yield Cell("risk coverage", row, "default", rule, paired_events(50, (p, q), 0.95), 1500)


def _standardized():
    for (shape, sizes, sd_ratio), effect in itertools.product(
        [
            ("normal", (20, 20), 1),
            ("normal", (20, 60), 3),
            ("moderate skew", (40, 40), 1),
            ("gamma(2)", (40, 40), 1),
            ("strong skew", (60, 60), 1),
        ],
        [0, 1],
    ):
        row = f"{shape}; {sizes[0]}, {sizes[1]}; spreads {sd_ratio} to 1; effect {effect}"
        rules = partial(covers, "standardized", effect), partial(delta_standardized, effect)
        yield from _coverage(
            "standardized coverage", row, shifted_groups(shape, sizes, sd_ratio, effect), *rules
        )


def keeps_win_odds(prepivot, truth, seed, data):
    settings = {"statistic": "wilcoxon", "compare": "ratio", "prepivot": prepivot}
    return _fit(seed, data, value=truth, **settings).pvalue > 0.05


def _win_odds():
    for sizes, sd_ratio, odds in [
        ((25, 25), 1, 2),
        ((25, 25), 1, 9),
        ((20, 60), 2, 4),
        ((50, 50), 1, 19),
    ]:
        row = f"normal; {sizes[0]}, {sizes[1]}; spreads {sd_ratio} to 1; odds {odds}"
        sampler = shifted_groups(
            "normal", sizes, sd_ratio, special.ndtri(odds / (1 + odds)) * 2**0.5
        )
        for column, prepivot in {"default": "auto", "no safeguard": None}.items():
            rule = Rule(partial(keeps_win_odds, prepivot, odds), N_RESAMPLES)
            yield Cell("win odds coverage", row, column, rule, sampler)


def cells():
    parts = _weights, _other_weights, _lifts, _standardized, _win_odds, _risks, _paired_risks
    return itertools.chain.from_iterable(part() for part in parts)
