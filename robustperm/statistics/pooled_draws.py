"""Bootstrap draws of means with just their pooled covariance, which one product gives for all."""

from collections.abc import Iterable, Iterator

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.estimates import (
    TRUSTED_SHARE,
    Estimates,
    Moments,
    centre_samples,
    diagonal,
    packed_pairs,
)


@summing_kernel
def _take_off_means(products: Floats, means: Floats, weights: Floats) -> None:
    """From ``products[packed entry, draw]``, the weighted products of ``means[group, i, draw]``."""
    for i in range(means.shape[1]):
        for j in range(i + 1):
            entry = products[i * (i + 1) // 2 + j]
            for group in range(len(means)):
                first, second, weight = means[group, i], means[group, j], weights[group]
                for draw in range(len(entry)):
                    entry[draw] -= weight * first[draw] * second[draw]


def on_pooled_draws(mean: Parameter, rows: Rows, chunks: Iterable[list]) -> Iterator[Estimates]:
    """As `Parameter.on_draws`, but ``cov`` may have one entry in place of the groups' own."""
    pool, d = mean.pool, mean.dimension
    groups = [centre_samples(pool.values.take(own, axis=1))[2] for own in rows]
    x, (first, second) = np.concatenate(groups, axis=-1), packed_pairs(d)
    powers = (x[first] * x[second]).reshape(-1, pool.n_rows)
    shares = np.array(pool.sizes) / (pool.n_rows - len(rows))
    for chunk in chunks:
        shape = len(rows[0]), len(chunk[0])
        means = np.empty((len(rows), d * shape[0], shape[1]))
        for own, weights, out in zip(groups, chunk, means, strict=True):
            np.matmul(own.reshape(-1, own.shape[-1]), weights.T, out=out)
        weighted = np.hstack([own * share for own, share in zip(chunk, shares, strict=True)])
        products = (powers @ weighted.T).reshape(len(first), -1)
        squares = products[diagonal(d)]
        _take_off_means(products, means.reshape(len(rows), d, -1), shares)
        if (products[diagonal(d)] < TRUSTED_SHARE * squares).any():
            yield from mean.on_draws(rows, [chunk], Moments.COVARIANCE)
        else:
            yield Estimates(means.reshape(-1, d, *shape), products.reshape(1, -1, *shape))
