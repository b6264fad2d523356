"""The ``prepivot`` argument becomes a ranking."""

from typing import Any

from robustperm._options import check_choice
from robustperm.forms.base import Form
from robustperm.prepivot.base import Ranking, Unpivoted
from robustperm.prepivot.bootstrap import Bootstrap


def resolve_prepivot(prepivot: Any, form: Form) -> tuple[str, ...]:
    """The prepivots to apply, from the first to the last."""
    if prepivot is None:
        return ()
    if check_choice("prepivot", prepivot, ("auto", "bootstrap"), also=" or None") == "auto":
        return () if form.is_pivotal else ("bootstrap",)
    return (prepivot,)


def build_ranking(form: Form, chain: tuple[str, ...], n_bootstrap: int, seed: int) -> Ranking:
    ranking = Unpivoted(form)
    return Bootstrap(ranking, n_bootstrap, seed) if chain else ranking
