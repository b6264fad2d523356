"""Chi-square statistics of shares, which sum to 1 in each group."""

from dataclasses import replace

import numpy as np

from robustperm._typing import Floats
from robustperm.designs.combinations import Combination
from robustperm.forms.base import Hypothesis, combine
from robustperm.forms.wald import QuadraticForm, Wald
from robustperm.inputs.design import Experiment
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero, packed_pairs

_ADDED_ROWS = 4.0


class PearsonChiSquare(QuadraticForm):
    """The sum of n (share - pooled share)^2 / pooled share, over groups and categories.

    Equal shares make independent rows exchangeable, so its test is exact whenever the null holds.
    """

    is_pivotal = is_pooled = True
    needs_safeguard = False

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        parameter, basis = hypothesis.parameter, hypothesis.basis
        self.moments, self.size = Moments.ESTIMATE, hypothesis.rank * (hypothesis.dimension - 1)
        self.title = f"Pearson's chi-square ({self.size} df)"
        sizes = np.array(parameter.pool.sizes, float)
        pooled = sizes @ parameter.describe(Moments.ESTIMATE)[0] / sizes.sum()
        self._contrasts = np.linalg.solve(np.linalg.cholesky(basis / sizes @ basis.T), basis)
        self._rounding_tolerance = hypothesis.rounding_tolerance_of(self._contrasts)[..., None]
        unit = in_data_units(np.ones(len(pooled)), parameter.exponent)
        self._scales = divide_or_zero(unit, np.sqrt(pooled))[:, None]

    def standardize(self, estimates: Estimates) -> Floats:
        effects = combine(self._contrasts, estimates.theta)
        return np.where(np.abs(effects) > self._rounding_tolerance, effects * self._scales, 0.0)


class WaldOfShares(Wald):
    """With each group's own covariance, for designs and contrasts that leave the groups unlike.

    The last share follows from the others and is left out. A group without some category would
    claim to know that share exactly, so, much as by Agresti and Caffo (2000), each category adds
    the variance of a few more rows. That vanishes in large samples.
    """

    def __init__(self, hypothesis: Hypothesis) -> None:
        shares, count = hypothesis.parameter, hypothesis.dimension
        free = Combination(shares, np.eye(count)[:, :-1])
        super().__init__(replace(hypothesis, parameter=free))
        unit = in_data_units(np.ones(count - 1), -free.exponent)
        one_each = ((np.eye(count - 1) - 1 / count) * np.outer(unit, unit))[packed_pairs(count - 1)]
        self._added = np.multiply.outer(_ADDED_ROWS / np.square(shares.pool.sizes), one_each)[
            ..., None
        ]

    @property
    def is_signed(self) -> bool:
        return False

    def one_covariance(self) -> None:
        """More than the groups' own goes into it."""

    def value(self, estimates: Estimates) -> Floats:
        cov, joint = estimates.covariance + self._added, estimates.joint
        if joint is not None:
            joint, d = joint.copy(), self.hypothesis.dimension
            rows, columns = packed_pairs(d)
            for start, added in zip(range(0, len(joint), d), self._added, strict=True):
                joint[start + rows, start + columns] += added
                joint[start + columns, start + rows] = joint[start + rows, start + columns]
        return super().value(estimates._replace(cov=cov, joint=joint))

    def refuse_responses(self) -> None:
        pool = self.hypothesis.parameter.pool
        raise ValueError(
            f"The groups have {sum(pool.n_units)} {pool.units.noun if pool.units else 'row'}s, "
            f"too few to compare the shares of {self.hypothesis.dimension + 1} categories at "
            "once. Merge rare categories, or use form='max_t'."
        )


class WaldOfEqualShares(WaldOfShares):
    """For single rows in strata, or with covariates, when the null makes all the groups equal."""

    # Equal shares give rows equal spreads and shapes, so a second opinion would only cost power.
    needs_safeguard = False


def form_of_shares(makes_all_equal: bool, experiment: Experiment) -> type[QuadraticForm]:
    if not makes_all_equal or experiment.clusters is not None or experiment.weights is not None:
        return WaldOfShares
    is_plain = experiment.strata is None and experiment.covariates is None
    return PearsonChiSquare if is_plain else WaldOfEqualShares
