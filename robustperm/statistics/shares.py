"""``statistic="shares"``: the proportion of each category of an unordered response.

The response arrives as one indicator column for each category, so the proportions and their
covariance are those of `Mean`.
"""

from dataclasses import replace

from robustperm.statistics.mean import Mean


class Shares(Mean):
    """The mean of each category's indicator."""

    traits = replace(Mean.traits, name="proportion", bounds=(0.0, 1.0))
