"""The ``form`` argument becomes a form."""

from robustperm.forms.base import Form
from robustperm.forms.maxima import Difference
from robustperm.forms.wald import Wald

FORMS: dict[str, type[Form]] = {"wald": Wald, "difference": Difference}
