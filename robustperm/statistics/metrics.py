"""Metrics of predictions against the truth, with their influence values.

A `Metric` takes the truth (observation,) and predictions (sample, observation). It returns each
sample's estimate, and scaled influence values (sample, observation), whose squares sum to its
estimated variance. For n observations with binary truth y and predicted labels p,

    AUC = P(a positive's score > a negative's score), with ties counted half,
    F1  = 2 sum(y p) / sum(y + p).

The AUC has the variance of DeLong, DeLong and Clarke-Pearson (1988): the sum, over both classes, of
the sample variance of the placements over the size of the class. F1 has the delta method's variance
for a ratio, times n / (n - 1). The other metrics are means of one value for each observation.
"""

from collections.abc import Callable

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.statistics.pool import EPS

Metric = Callable[[Floats, Floats], tuple[Floats, Floats]]


def auc(truth: Floats, ranks: Floats) -> tuple[Floats, Floats]:
    """Return the AUC and its influence values. ``ranks`` are whole numbers from 0."""
    if not (((truth == 0) | (truth == 1)).all() and ranks.min() >= 0):  # Both are indices.
        raise ValueError("An AUC needs two classes and scores without missing values.")
    theta = np.empty(len(ranks))
    influence = np.empty(ranks.shape)
    _placements(truth.astype(np.uint8), ranks, int(ranks.max()) + 1, theta, influence)
    return theta, influence


@kernel
def _placements(
    truth: Integers, ranks: Floats, n_ranks: int, theta: Floats, influence: Floats
) -> None:
    """Fill ``theta`` with the AUCs of m positives and n negatives, and ``influence`` to match.

    An observation's placement is the proportion of the other class that it is ranked correctly
    against. The influence value is the centred placement over sqrt(size (size - 1)) of its class.
    """
    m = float(truth.sum())
    n = len(truth) - m
    table = np.empty((n_ranks, 2))
    # A negative is ranked correctly against the positives above it, hence its minus sign.
    scales = np.array([-1 / (m * np.sqrt(n * (n - 1))), 1 / (n * np.sqrt(m * (m - 1)))])
    for sample in range(len(ranks)):
        sample_ranks = ranks[sample]
        out = influence[sample]
        table[:] = 0.0
        for row in range(len(truth)):
            table[np.uint32(sample_ranks[row]), truth[row]] += 1
        negatives = positives = wins = 0.0
        # Replace each count by the other class's count below that rank, with ties counted half.
        for rank in range(n_ranks):
            negative = table[rank, 0]
            positive = table[rank, 1]
            table[rank, 0] = positives + positive / 2
            table[rank, 1] = negatives + negative / 2
            wins += positive * (negatives + negative / 2)
            negatives = negatives + negative
            positives = positives + positive
        theta[sample] = wins / (m * n)
        centres = (m - wins / n, wins / m)
        for row in range(len(truth)):
            y = truth[row]
            out[row] = (table[np.uint32(sample_ranks[row]), y] - centres[y]) * scales[y]


def f1(truth: Floats, labels: Floats) -> tuple[Floats, Floats]:
    """Return the F1 score, a ratio of two sums, and its influence values."""
    n = len(truth)
    total = truth.sum() + labels.sum(axis=1)
    theta = 2 * (labels @ truth) / total
    influence = labels * (2 * truth - theta[:, None]) - theta[:, None] * truth
    return theta, influence * (np.sqrt(n / (n - 1)) / total[:, None])


def log_loss(truth: Floats, probabilities: Floats) -> Floats:
    """Return each observation's log loss, with the probabilities clipped as in scikit-learn."""
    return -np.log(np.where(truth == 1, probabilities, 1 - probabilities).clip(EPS, 1 - EPS))


# The metrics that are means, each as the function that gives the value of every observation.
MEAN_METRICS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "accuracy": lambda truth, labels: 1.0 * (truth == labels),
    "log_loss": log_loss,
    "brier": lambda truth, probabilities: (truth - probabilities) ** 2,
    "mse": lambda truth, values: (truth - values) ** 2,
    "mae": lambda truth, values: np.abs(truth - values),
}


def midrank_codes(scores: Floats) -> Floats:
    """Replace each model's scores (model, observation) by midranks, coded as whole numbers.

    An AUC ignores the scale of the scores, but swapping scores between models does not.
    """
    from scipy.stats import rankdata

    ranks = rankdata(scores, axis=1)
    return np.unique(ranks, return_inverse=True)[1].reshape(ranks.shape).astype(float)


def pseudovalues(metric: Callable[[Integers], float], patterns: Integers) -> Floats:
    """Return each observation's jackknife influence value plus the metric of the whole sample.

    The mean of these values is the metric, and its standard error is the jackknife's. ``metric``
    takes row indices. Observations with equal ``patterns`` are identical, so one is left out for
    all.
    """
    rows = np.arange(len(patterns))
    _, first_rows, pattern_index = np.unique(patterns, return_index=True, return_inverse=True)
    left_out = np.array([metric(np.delete(rows, row)) for row in first_rows])[pattern_index]
    return metric(rows) + (len(rows) - 1) * (left_out.mean() - left_out)
