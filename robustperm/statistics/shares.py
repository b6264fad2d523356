"""The shares of unordered categories, which are the means of their indicators."""

from dataclasses import replace

from robustperm.statistics.mean import Mean


class Shares(Mean):
    traits = replace(Mean.traits, name="share", bounds=(0.0, 1.0))
