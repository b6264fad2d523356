"""How well predictions meet the truth, and each row's part in that.

A metric takes ``truth[row]`` and ``predictions[sample, row]``. It gives each sample's estimate, and
``scores[sample, row]``, whose squares sum to its variance. For the AUC that is the variance of
DeLong, DeLong and Clarke-Pearson (1988). Other metrics are means of one value for each row.
"""

from collections.abc import Callable

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.statistics.pool import EPS

Metric = Callable[[Floats, Floats], tuple[Floats, Floats]]


def auc(truth: Floats, ranks: Floats) -> tuple[Floats, Floats]:
    """``ranks`` are whole numbers from 0. Ties count half."""
    if not (((truth == 0) | (truth == 1)).all() and ranks.min() >= 0):  # They index a table.
        raise ValueError("An AUC needs two classes and scores without missing values.")
    theta, scores = np.empty(len(ranks)), np.empty(ranks.shape)
    _placements(truth.astype(np.uint8), ranks, int(ranks.max()) + 1, theta, scores)
    return theta, scores


@kernel
def _placements(
    truth: Integers, ranks: Floats, n_ranks: int, theta: Floats, scores: Floats
) -> None:
    """A row's placement is the share of the other class that it is ranked rightly against."""
    m = float(truth.sum())
    n, table = len(truth) - m, np.empty((n_ranks, 2))
    scales = np.array([-1 / (m * np.sqrt(n * (n - 1))), 1 / (n * np.sqrt(m * (m - 1)))])
    for sample in range(len(ranks)):
        own, out = ranks[sample], scores[sample]
        table[:] = 0.0
        for row in range(len(truth)):
            table[np.uint32(own[row]), truth[row]] += 1
        negatives = positives = wins = 0.0
        for rank in range(n_ranks):  # Each count gives way to that of the other class below it.
            negative, positive = table[rank, 0], table[rank, 1]
            table[rank, 0], table[rank, 1] = positives + positive / 2, negatives + negative / 2
            wins += positive * (negatives + negative / 2)
            negatives, positives = negatives + negative, positives + positive
        theta[sample], centres = wins / (m * n), (m - wins / n, wins / m)
        for row in range(len(truth)):
            y = truth[row]
            out[row] = (table[np.uint32(own[row]), y] - centres[y]) * scales[y]


def f1(truth: Floats, labels: Floats) -> tuple[Floats, Floats]:
    """A ratio of two sums: twice the true positives, over the true and the predicted positives."""
    n, total = len(truth), truth.sum() + labels.sum(axis=1)
    theta = 2 * (labels @ truth) / total
    scores = labels * (2 * truth - theta[:, None]) - theta[:, None] * truth
    return theta, scores * (np.sqrt(n / (n - 1)) / total[:, None])


def log_loss(truth: Floats, chances: Floats) -> Floats:
    """Clipped, as in scikit-learn."""
    return -np.log(np.where(truth == 1, chances, 1 - chances).clip(EPS, 1 - EPS))


BY_ROW: dict[str, Callable[[Floats, Floats], Floats]] = {
    "accuracy": lambda truth, labels: 1.0 * (truth == labels),
    "log_loss": log_loss,
    "brier": lambda truth, chances: (truth - chances) ** 2,
    "mse": lambda truth, values: (truth - values) ** 2,
    "mae": lambda truth, values: np.abs(truth - values),
}


def own_ranks(scores: Floats) -> Floats:
    """Each model's midranks, as whole numbers. An AUC ignores the scale, but a swap does not."""
    from scipy.stats import rankdata

    ranks = rankdata(scores, axis=1)
    return np.unique(ranks, return_inverse=True)[1].reshape(ranks.shape).astype(float)


def pseudovalues(metric: Callable[[Integers], float], kinds: Integers) -> Floats:
    """By row: the ``metric`` of all rows, plus the row's influence value by the jackknife.

    Their mean is the metric, and its standard error the jackknife's. Rows of one kind are alike.
    """
    rows = np.arange(len(kinds))
    _, firsts, places = np.unique(kinds, return_index=True, return_inverse=True)
    left_out = np.array([metric(np.delete(rows, row)) for row in firsts])[places]
    return metric(rows) + (len(rows) - 1) * (left_out.mean() - left_out)
