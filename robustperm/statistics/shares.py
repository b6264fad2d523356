"""The shares of unordered categories, which are the means of their indicators."""

from collections.abc import Hashable
from dataclasses import replace

from robustperm.inputs.design import Response
from robustperm.inputs.outcomes import Categories
from robustperm.statistics.mean import Mean


class Shares(Mean):
    traits = replace(Mean.traits, name="share", bounds=(0.0, 1.0), component="category")

    def components(self, response: Response) -> tuple[Hashable, ...]:
        if not isinstance(response, Categories):
            raise ValueError(
                "statistic='shares' compares independent groups, in StudentizedPermutationTest. "
                'Here, test the mean of one category\'s indicator, such as I(y == "a").'
            )
        return response.categories
