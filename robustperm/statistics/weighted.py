"""Means, order statistics and ranks of a weighted sample. ``shares[resample, row]`` sum to 1."""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.statistics.traits import Traits


def no_weighted_form(traits: Traits) -> ValueError:
    return ValueError(
        f"The {traits.name} takes no weights=, since its estimate and standard error are defined "
        "here only for rows that count equally. Means, quantiles, trimmed means, variances, ratios "
        "and correlations take them, and so does 'wilcoxon' of independent groups. If the weights "
        "are counts of identical units, pass them as freq_weights=."
    )


def centred(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The means of ``values[component, resample, row]``, and the deviations from them.

    Going through the heaviest row makes the deviations of a constant sample exactly zero.
    """
    anchor = np.take_along_axis(values, shares.argmax(axis=1)[None, :, None], 2)
    deviations = values - anchor
    offset = np.vecdot(deviations, shares)[..., None]
    return (anchor + offset)[..., 0], deviations - offset


def in_order(samples: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Each response's sorted values, and the edges of their shares, from 0 to 1."""
    order = samples.argsort(axis=-1, kind="stable")
    passed = np.take_along_axis(np.broadcast_to(shares, samples.shape), order, 2).cumsum(axis=-1)
    edges = np.concatenate([np.zeros((*passed.shape[:2], 1)), passed / passed[..., -1:]], axis=-1)
    return np.take_along_axis(samples, order, 2), edges


def mean_between(ordered: Floats, edges: Floats, low: Floats, high: Floats) -> Floats:
    """Of the quantile function, as ``[component, resample, 1]``. Ties give just their value."""
    overlaps = np.diff(edges.clip(low, high))
    overlaps *= overlaps > 1e-6 * (high - low)
    anchor = np.take_along_axis(ordered, overlaps.argmax(axis=-1)[..., None], 2)
    return anchor + (np.vecdot(ordered - anchor, overlaps) / overlaps.sum(axis=-1))[..., None]


def placements(levels: list[Integers], n_levels: int, shares: list[Floats]) -> list[Floats]:
    """At each group's rows, all the mid-distribution functions: ``[group, resample, row]``."""
    starts, masses = np.arange(len(levels[0]))[:, None] * n_levels, []
    for own, weights in zip(levels, shares, strict=True):
        masses.append(np.bincount((starts + own).ravel(), weights.ravel(), starts.size * n_levels))
    mass = np.reshape(masses, (len(levels), -1, n_levels))
    below = mass.cumsum(axis=-1) - mass / 2
    return [np.take_along_axis(below, own[None], 2) for own in levels]
