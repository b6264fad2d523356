"""Name the components and the effects of a statistic, whatever design wraps it."""

from collections.abc import Hashable

from robustperm.designs.wrapper import layers
from robustperm.inputs.contrasts import Contrasts
from robustperm.inputs.design import Response
from robustperm.inputs.outcomes import Categories
from robustperm.inputs.responses import refuse_ordinal
from robustperm.statistics.base import Parameter
from robustperm.statistics.relative_effects import RelativeEffects
from robustperm.statistics.shares import Shares
from robustperm.statistics.survival import KaplanMeierParameter
from robustperm.statistics.two_sample import TwoSampleParameter
from robustperm.statistics.wilcoxon import Wilcoxon


def component_names(parameter: Parameter, response: Response) -> tuple[Hashable, ...]:
    """Return a name for each component, or raise if the statistic cannot take this response."""
    statistic = layers(parameter)[-1]
    if isinstance(statistic, KaplanMeierParameter):
        return response.names[:1]
    if isinstance(statistic, Shares):
        if not isinstance(response, Categories):
            raise ValueError(
                "statistic='shares' compares independent groups, in StudentizedPermutationTest. "
                'Here, test the mean of one category\'s indicator, such as I(y == "a").'
            )
        return response.categories
    if not isinstance(statistic, Wilcoxon | RelativeEffects):
        refuse_ordinal(response)  # Every other statistic uses the distances between values.
    return response.names if statistic.traits.is_per_response else tuple(range(statistic.dimension))


def name_effects(parameter: Parameter, contrasts: Contrasts, groups: tuple[str, ...]) -> Contrasts:
    """Relabel the effect of a two-sample statistic, as in "P(b > a)". Others keep their labels."""
    statistic = layers(parameter)[-1]
    if isinstance(statistic, TwoSampleParameter):
        return statistic.name_effects(contrasts, groups)
    return contrasts
