"""Type I error and power of other statistics with covariates, at visits and in clusters."""

import itertools
from functools import partial

import numpy as np
from scipy import stats

import robustperm as rp
from tests.studies import rivals
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.experiments import FOUR_STRATA, by_scores, design, effect_in
from tests.studies.repeated import trend
from tests.studies.shapes import SHAPES, draw, spread, standard_error

N_RESAMPLES = 199
COLUMNS = {"default": ("auto", 1000), "exact test alone": (None, 400)}
TERMS = ["group", "visit", "group:visit"]


def log_mean(x, axis):
    return np.log(np.mean(x, axis))


def log_mean_influence(x, axis):
    return x / np.mean(x, axis, keepdims=True) - 1


STATISTICS = {
    "mean": "mean",
    "ratio": "ratio",
    "median": "median",
    "trimmed mean": rp.TrimmedMean(0.2),
    "variance": "variance",
    "wilcoxon": "wilcoxon",
    "signed_rank": "signed_rank",
    "Functional": rp.Functional(log_mean, influence=log_mean_influence),
}
# Differences between the groups at which the unadjusted test has a power of about 40%.
EFFECTS = {
    "ratio": 0.4,
    "median": 0.38,
    "trimmed mean": 0.3,
    "variance": 0.2,
    "wilcoxon": 0.28,
    "Functional": 0.275,
}


def _of_shape(name, shape, z):
    """Transform z to a shape whose statistic is 0, so that rescaling keeps the null true."""
    values = SHAPES[shape](z)
    if name in ("median", "trimmed mean"):
        even = SHAPES[shape](stats.norm.ppf(np.linspace(0.2, 0.8, 601)))
        return values - (np.median if name == "median" else np.mean)(even)
    return values


def with_a_covariate(name, sizes, shape="normal", sd_ratio=1, effect=0.0):
    """Two covariates, of which the first explains two thirds of a normal response's variance.

    The first group has ``sd_ratio`` times the other's standard deviation. For variances it has
    heavier tails instead, and the covariate is the square of an earlier measurement.
    """
    groups = np.repeat([0, 1], sizes)
    is_first, even = groups == 0, _of_shape(name, shape, np.zeros(1)) - SHAPES[shape](np.zeros(1))

    def sampler(rng, effect=effect):
        x, other, errors = rng.normal(size=(3, len(groups)))
        if name == "variance":
            z = (2 / 3) ** 0.25 * x + np.sqrt(1 - np.sqrt(2 / 3)) * errors
            y = np.where(is_first, SHAPES[shape](z) * (1 + effect), z)
            return {"y": y, "groups": groups, "covariates": np.column_stack([x * x, other])}
        y = SHAPES[shape](np.sqrt(2 / 3) * x + np.sqrt(1 / 3) * errors) + even
        y = y * np.where(is_first, sd_ratio, 1) + effect * is_first
        if name == "ratio":
            views = rng.geometric(0.2, len(groups)) - 1
            y, x = np.column_stack([views * (5 + y), views]), x * views
        elif name == "Functional":
            y = y + 30
        return {"y": y, "groups": groups, "covariates": np.column_stack([x, other])}

    return sampler


def at_visits(name, sizes, shape, per_cluster=1, has_covariate=False):
    """Three visits. The SDs run from 1 to 2 over them, and are twice that in the first group.

    For variances they are all 1, and the groups differ in their tails and correlations. The
    sampler's ``effect`` is the multiple of a `trend` in the first group's values, or log SDs.
    """
    groups = np.repeat([0, 1], np.multiply(sizes, per_cluster))
    cluster, is_first = np.arange(len(groups)) // per_cluster, groups[:, None] == 0
    even = _of_shape(name, shape, np.zeros(1)) - SHAPES[shape](np.zeros(1))
    sds = [np.ones(3)] * 2 if name == "variance" else np.outer([2, 1], [1, 1.5, 2])
    covariance = sum(
        np.outer(sd, sd) * (r * (not has_covariate) + (1 - r) * np.eye(3)) / n
        for sd, r, n in zip(sds, (0.3, 0.6), sizes, strict=True)
    )
    line = trend(covariance * (0.3 + 0.7 / per_cluster)) * spread(shape, name) * is_first

    def sampler(rng, effect=0.0):
        z = rng.normal(size=(len(groups), 4))
        if per_cluster > 1:
            z = np.sqrt(0.7) * z + np.sqrt(0.3) * rng.normal(size=(sum(sizes), 4))[cluster]
        shared = np.where(is_first, 0.3, 0.6)
        x, z = z[:, 0], np.sqrt(shared) * z[:, :1] + np.sqrt(1 - shared) * z[:, 1:]
        y = SHAPES[shape](z) + even
        y = np.where(is_first, y, z) if name == "variance" else y * [1, 1.5, 2] * (1 + is_first)
        return {
            "y": y * np.exp(effect * line) if name == "variance" else y + effect * line,
            "groups": groups,
            "clusters": cluster if per_cluster > 1 else None,
            "covariates": x if has_covariate else None,
        }

    return sampler


def clusters_of_pairs(n_clusters, shape):
    """Clusters of 2 to 10 pairs. The second value has three times the SD of the first."""

    def sampler(rng, effect=0.0):
        cluster = np.repeat(np.arange(n_clusters), rng.integers(2, 11, n_clusters))
        individual, shared = (draw(rng, shape, (2, n)) for n in (len(cluster), n_clusters))
        first, second = np.sqrt(0.7) * individual + np.sqrt(0.3) * shared[:, cluster]
        return {"first": first, "second": first + 2.8 * second + effect, "clusters": cluster}

    return sampler


def _test(kind, name, prepivot, seed):
    settings = {"prepivot": prepivot, "n_resamples": N_RESAMPLES, "random_state": seed}
    return kind(statistic=STATISTICS[name], **settings)


def rejects(kind, name, prepivot, without, seed, data):
    test = _test(kind, name, prepivot, seed)
    return test.fit(**{**data, **dict.fromkeys(without)}).pvalue <= 0.05


def term_rejects(name, prepivot, known, term, seed, data):
    """``known`` keeps each fit's p-values, since one fit serves the three terms."""
    if (key := (seed, data["y"].sum())) not in known:
        known[key] = np.array(
            _test(rp.RepeatedMeasuresTest, name, prepivot, seed).fit(**data).pvalue
        )
    return known[key][term] <= 0.05


def rival_of_pairs(name, seed, data):
    """Student's t on the clusters' means of the differences, their signs, or their ranks."""
    both = np.array([data["first"], data["second"]])
    changes = np.subtract(*(rivals.scores(name, both, None) if name == "wilcoxon" else both))
    if name in ("median", "signed_rank"):
        changes = np.sign(changes) * (1 if name == "median" else stats.rankdata(np.abs(changes)))
    return rivals.student_t(rivals.cluster_means(changes, data["clusters"])) <= 0.05


def rival_of_term(name, term, seed, data):
    """The Welch-James test of the scores, adjusted for a covariate or averaged by cluster."""
    y, groups, x = (
        rivals.scores(name, data["y"], data["groups"]),
        data["groups"],
        data["covariates"],
    )
    if x is not None and term != 1:
        for rows in (groups == 0, groups == 1):
            y[rows] -= np.outer(x[rows] - x.mean(), np.polyfit(x[rows], y[rows], 1)[0])
    if data["clusters"] is not None:
        y, groups = (rivals.cluster_means(each, data["clusters"]) for each in (y, groups))
    return rivals.split_plot(term, y, groups.round().astype(int)) <= 0.05


def _level(table, row, kind, name, sampler, effect, signs=(-1, 1)):
    cells = []
    for column, (prepivot, count) in COLUMNS.items():
        rule = Rule(partial(rejects, kind, name, prepivot, ()), N_RESAMPLES)
        cells.append(Cell(table, row, column, rule, sampler, count))
    rival = partial(rival_of_pairs if kind is rp.PairedPermutationTest else by_scores, name)
    cells.append(Cell(table, row, "rival", Rule(rival), sampler, 1000))
    return with_power(cells, effect, signs=signs)


def _beside_rivals(cells, name):
    """Add the rival and the power to the default's cell of each term."""
    pairs = {cell.column: f"{cell.column}, rival" for cell in cells if cell.column in TERMS}
    for term, column in pairs.items():
        rule = Rule(partial(rival_of_term, name, TERMS.index(term)))
        cells.append(cells[0]._replace(column=column, test=rule, n_data_sets=600))
    return with_power(cells, detectable(15, 2), pairs, 100)


def _shapes(name):
    """Ranks keep their null under unequal variances only if the data are symmetric."""
    is_symmetric = name in ("wilcoxon", "signed_rank", "variance")
    return ["normal", "Laplace" if is_symmetric else "moderate skew"]


def _effect_with_covariates(name, shape):
    """The covariate explains two thirds of the variance of a mean, and less of other scores."""
    if name == "variance":
        return np.expm1(detectable(22) * spread(shape, name) * standard_error((0.7, 0.7), (25, 75)))
    sd = np.sqrt(spread(shape, name) ** 2 - 0.55) * (1.5 if name == "ratio" else 1)
    return detectable(22) * sd * standard_error((3, 1), (25, 75))


def _covariates():
    groups = rp.StudentizedPermutationTest
    for name, effect in EFFECTS.items():
        for shape in _shapes(name):
            sampler = with_a_covariate(name, (25, 75), shape, sd_ratio=3)
            row, shift = f"{name}; covariates; {shape}", _effect_with_covariates(name, shape)
            signs = (1,) if name == "variance" else (-1, 1)
            yield from _level("any statistic level", row, groups, name, sampler, shift, signs)
        sampler = with_a_covariate(name, (80, 80), effect=effect)
        for column, without in [("with covariates", ()), ("without", ("covariates",))]:
            rule = Rule(partial(rejects, groups, name, "auto", without), N_RESAMPLES)
            yield Cell("any statistic power", name, column, rule, sampler, 400)


def _ranks_and_pairs():
    for row, layout in {
        "three groups in 4 strata": {"strata": [(*x, x[1]) for x in FOUR_STRATA]},
        "8, 16 and 12 clusters": {"strata": [(8, 16, 12)], "rows": (4, 4)},
    }.items():
        kind, sampler = rp.StudentizedPermutationTest, design(**layout, sd_ratio=3)
        row, effect = f"wilcoxon; {row}", effect_in(**layout, sd_ratio=3)
        yield from _level("any statistic level", row, kind, "wilcoxon", sampler, effect)
    for name, shape in [
        *itertools.product(["mean", "median", "signed_rank", "wilcoxon"], ["normal"]),
        ("mean", "moderate skew"),
    ]:
        row, sampler = f"{name}; 15 clusters of pairs; {shape}", clusters_of_pairs(15, shape)
        effect = detectable(14) * 2.8 * np.sqrt(0.47 / 15)  # 0.47 is the design effect over 6.
        yield from _level(
            "any statistic level", row, rp.PairedPermutationTest, name, sampler, effect
        )


def _visits():
    layouts = {
        "15, 30 subjects": {"sizes": (15, 30)},
        "15, 30 subjects and a covariate": {"sizes": (15, 30), "has_covariate": True},
        "8, 16 clusters of 3": {"sizes": (8, 16), "per_cluster": 3},
    }
    names = ["median", "trimmed mean", "variance", "wilcoxon", "mean"]
    for (layout, settings), name in itertools.product(layouts.items(), names):
        is_basic, shape = len(settings) == 1, _shapes(name)[1]
        if is_basic and name == "mean":
            continue
        sampler, cells = at_visits(name, shape=shape, **settings), []
        for prepivot, count in list(COLUMNS.values())[: 1 + is_basic]:
            known = {}
            for i, term in enumerate(TERMS):
                rule = Rule(partial(term_rejects, name, prepivot, known, i), N_RESAMPLES)
                row, heading = (
                    f"{name}; {layout}; {shape}",
                    term + ", exact test alone" * (not prepivot),
                )
                cells.append(
                    Cell("any statistic visits", row, heading, rule, sampler, min(count, 600))
                )
        yield from _beside_rivals(cells, name)


def _with_shifts(sampler, shifts):
    def shifted(rng, effect=0.0):
        data = sampler(rng, effect)
        return {**data, "y": data["y"] + np.array(shifts)[data["groups"]]}

    return shifted


def _beside_other_effects():
    """Each term's null holds while the others' fail."""
    shifts = [[[-3, 0, 3], [0, 0, 0]], [[0, 3, 6], [3, 0, -3]], [[3, 6, 9], [0, 3, 6]]]
    for name, (i, term) in itertools.product(["median", "trimmed mean"], enumerate(TERMS)):
        sampler = _with_shifts(at_visits(name, (15, 30), "normal"), shifts[i])
        rule = Rule(partial(term_rejects, name, "auto", {}, i), N_RESAMPLES)
        cell = Cell("any statistic other effects", name, term, rule, sampler, 300)
        yield from _beside_rivals([cell], name)


def cells():
    return itertools.chain(_covariates(), _ranks_and_pairs(), _visits(), _beside_other_effects())
