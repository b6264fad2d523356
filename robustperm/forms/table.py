"""The test statistics by name, and the resolution of the ``form`` argument."""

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
    """Return the class of the named form, or its equivalent for a user's function.

    ``"auto"`` gives `Wald`, which may be replaced once the data are known.
    """
    if callable(form):
        return UserFormType(form)
    return FORMS.get(check_choice("form", form, ("auto", *FORMS), also=", or a function"), Wald)


def studentized_form(form: Form) -> Form:
    """Return the unpooled, studentized form with the same tails, or ``form`` if there is none."""
    hypothesis = form.hypothesis
    # A user's function is not monotone in t, and may be one-sided in a direction unknown here.
    if isinstance(form, Wald | MaxT) or not form.is_monotone_in_t:
        return form
    if form.is_maximum:
        return MaxT(hypothesis)
    if not Wald.can_estimate(hypothesis):
        return form
    return Wald(replace(hypothesis, two_sided="absolute"))
