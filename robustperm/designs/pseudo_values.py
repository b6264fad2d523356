"""Pseudo-values, which let sign flips test means on a log, logit or standardized scale.

A pseudo-value is an estimate plus one subject's unscaled influence value on it, by the delta method
and not the jackknife. So their weighted mean is the estimate. Let x_iv be subject i's value at
visit v, and m_v the weighted mean there of the subject's group, whose effective size (Kish's) is n.
For a link f, the pseudo-value is

    f(m_v) + f'(m_v) * (x_iv - m_v).

For a log, the data are first multiplied by -1 if the means are negative, and by a power of 2. The
second adds a constant to all pseudo-values, which cancels in a contrast.

For a standardized mean, let q_i = n / (n - 1) * (the mean over v of (x_iv - m_v)**2), let q be its
mean in the group, and sd**2 the average of q over the groups. The pseudo-value is

    (x_iv - c - (mbar_v - c) * (q_i - q) / (2 * sd**2)) / sd,

where mbar_v is the average of m_v over the groups, and c is the average of all the means, or 0 if
there is only one.
"""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.designs.scales import Scale
from robustperm.inputs.weights import effective_sizes


def pseudo_values(scale: Scale, values: Floats, codes: Integers, weights: Floats | None) -> Floats:
    """Return pseudo-values whose group means are the estimates on this scale.

    Shapes: values and the result (visit, subject); codes and weights (subject,).
    """
    weights = np.ones(len(codes)) if weights is None else weights
    if scale.link != "logit":
        values = np.ldexp(values, -np.frexp(np.abs(values).max())[1])
    normalized = weights / np.bincount(codes, weights)[codes]
    sizes = effective_sizes(weights, codes)
    means = np.array([np.bincount(codes, normalized * x) for x in values])
    deviations = values - means[:, codes]
    if scale.link:
        theta, derivatives, _ = scale.linked(scale.sign * means)
        return theta[:, codes] + scale.sign * derivatives[:, codes] * deviations
    squares = np.mean(deviations**2, axis=0) * (sizes / (sizes - 1))[codes]
    group_variances = np.bincount(codes, normalized * squares)
    if not (variance := group_variances.mean()):
        raise ValueError("The data do not vary, so they cannot be standardized.")
    means = means - (means.mean() if means.size > 1 else 0.0)
    log_sd_influence = (squares - group_variances[codes]) / (2 * variance)
    numerator = means[:, codes] + deviations - means.mean(axis=1, keepdims=True) * log_sd_influence
    return numerator / np.sqrt(variance)
