"""The variance and the skewness of estimates, from their rows' residuals."""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.statistics.estimates import quotient


class Cumulants(NamedTuple):
    """Of each group's estimate, ``[group, component]``."""

    sizes: Floats
    variance: Floats
    third: Floats

    @classmethod
    def of(cls, residuals: list[Floats]) -> "Cumulants":
        sizes = np.array([[x.shape[1]] for x in residuals], float)
        squares = np.array([np.einsum("cn,cn->c", x, x) for x in residuals])
        cubes = np.array([np.einsum("cn,cn,cn->c", x, x, x) for x in residuals])
        return cls(sizes, squares / (sizes * (sizes - 1)), cubes / sizes**3)

    def with_one_shape(self) -> "Cumulants":
        """As if the groups shared the skewness of their pooled standard scores."""
        cubed_error, rows = self.variance**1.5, self.sizes * (self.variance > 0)
        own = quotient(self.third, cubed_error) * np.sqrt(self.sizes)
        common = quotient((rows * own).sum(axis=0), rows.sum(axis=0))
        return self._replace(third=common * cubed_error / np.sqrt(self.sizes))

    def skewness(self, contrasts: Floats) -> Floats:
        """Of each effect's estimate, ``[contrast, component]``."""
        return self.skewness_by_group(contrasts).sum(axis=0)

    def skewness_by_group(self, contrasts: Floats) -> Floats:
        """Each group's part in it, ``[group, contrast, component]``."""
        parts = contrasts.T[..., None] ** 3 * self.third[:, None]
        return quotient(parts, (contrasts**2 @ self.variance) ** 1.5)

    def are_clearly_skewed(self) -> Booleans:
        """By component: whether some group's skewness is 3 standard errors from a normal's."""
        error = np.sqrt(6) / self.sizes * self.variance**1.5
        return np.logical_or.reduce(np.abs(self.third) > 3 * error)

    def largest_skewness(self, contrasts: Floats) -> Floats:
        """By component. Several contrasts count as all pairs, whichever group is the reference."""
        if len(contrasts) == 1:
            return np.abs(self.skewness(contrasts)[0])
        used = contrasts.any(axis=0)
        variance, third = self.variance[used], self.third[used]
        pairs = (
            quotient(np.abs(third[g] - third[:g]), (variance[g] + variance[:g]) ** 1.5).max(axis=0)
            for g in range(1, len(third))
        )
        return np.max(list(pairs), axis=0)
