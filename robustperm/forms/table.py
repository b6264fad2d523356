"""The ``form`` argument becomes a form."""

from dataclasses import replace
from typing import Any

from robustperm._options import check_choice
from robustperm.forms.base import Form
from robustperm.forms.maxima import Difference, MaxT, Tukey
from robustperm.forms.pooled import AnovaF, Hotelling, LawleyHotelling, Pillai, Roy, Wilks
from robustperm.forms.user import UserFormType
from robustperm.forms.wald import Wald

FORMS: dict[str, type[Form]] = {
    "wald": Wald,
    "max_t": MaxT,
    "difference": Difference,
    "anova_f": AnovaF,
    "tukey": Tukey,
    "hotelling": Hotelling,
    "wilks": Wilks,
    "pillai": Pillai,
    "lawley_hotelling": LawleyHotelling,
    "roy": Roy,
}


FormType = type[Form] | UserFormType


def resolve_form(form: Any) -> FormType:
    """``"auto"`` is the Wald statistic until the data are known."""
    if callable(form):
        return UserFormType(form)
    return FORMS.get(check_choice("form", form, ("auto", *FORMS), also=", or a function"), Wald)


def studentized_twin(form: Form) -> Form:
    """The unpooled, studentized form with the same tails, if there is one."""
    hypothesis = form.hypothesis
    if (
        isinstance(form, Wald | MaxT) or not form.is_monotone_in_t
    ):  # A user's may have a side of its own.
        return form
    if form.is_maximum:
        return MaxT(hypothesis)
    if not Wald.can_estimate(hypothesis):
        return form
    return Wald(replace(hypothesis, two_sided="absolute"))
