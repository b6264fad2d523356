"""The ``prepivot`` argument becomes a chain of prepivots."""

from dataclasses import dataclass, replace
from typing import Any

from robustperm._options import check_choice, check_count
from robustperm.forms.base import Form
from robustperm.prepivots.base import Analytic, NoPrepivot, Prepivot
from robustperm.prepivots.bootstrap import Bootstrap, IteratedBootstrap
from robustperm.prepivots.edgeworth import Edgeworth
from robustperm.prepivots.gaussian import Gaussian
from robustperm.prepivots.welch import Welch
from robustperm.resampling.bootstrap import SharedDraws
from robustperm.resampling.scheme import Scheme
from robustperm.statistics.estimates import Moments

ANALYTIC: dict[str, type[Analytic]] = {"gaussian": Gaussian, "welch": Welch, "edgeworth": Edgeworth}
_DEFAULT_DRAWS = 499
_BOOTSTRAP_LAYERS = (Bootstrap, IteratedBootstrap)


@dataclass(frozen=True)
class Prepivots:
    """A large-sample approximation or none, then a bootstrap layer for each count of draws.

    If ``automatic``, a pivotal form is left as it is.
    """

    analytic: type[Analytic] | None = None
    draws: tuple[int, ...] = ()
    seed: int = 0
    automatic: bool = False
    store: dict[Any, SharedDraws] | None = None

    @classmethod
    def read(cls, prepivot: Any, n_bootstrap: Any, seed: int) -> "Prepivots":
        automatic = isinstance(prepivot, str) and prepivot == "auto"
        layers = ["bootstrap"] if automatic else _read_layers(prepivot)
        analytic = ANALYTIC[layers.pop(0)] if layers and layers[0] in ANALYTIC else None
        if any(layer in ANALYTIC for layer in layers) or len(layers) > len(_BOOTSTRAP_LAYERS):
            raise ValueError(
                f"prepivot={prepivot!r} is not defined. A chain may start with one of 'gaussian', "
                "'welch' or 'edgeworth', and then has 'bootstrap' at most twice."
            )
        return cls(analytic, _read_draws(n_bootstrap, len(layers)), seed, automatic)

    def sharing_draws(self) -> "Prepivots":
        """For many runs of one statistic on groups of the same sizes."""
        return replace(self, store={})

    def for_maximum(self, fitted: Form, maximum: Form) -> "Prepivots":
        """A maximum of several effects is not pivotal, so it needs some layer.

        It keeps the fitted form's bootstrap. Otherwise the Gaussian layer is far cheaper.
        """
        draws = self.counts(fitted)
        can_be_gaussian = Gaussian.fits(maximum) and maximum.moments > Moments.ESTIMATE
        if can_be_gaussian and (self.analytic or not draws):
            return Prepivots(Gaussian, draws, self.seed)
        return Prepivots(None, draws or (_DEFAULT_DRAWS,), self.seed)

    def first_layer(self, form: Form) -> Prepivot:
        """Cheap to make, and it refuses what is not defined."""
        # The Gaussian tail of a pivotal form is a fixed, monotone function of it.
        if self.analytic is None or (self.analytic is Gaussian and form.is_pivotal):
            return NoPrepivot(form)
        if not (form.is_monotone_in_t or self.analytic is Gaussian):
            raise ValueError("A function as form takes prepivot='gaussian' or 'bootstrap'.")
        return self.analytic(form)

    def counts(self, form: Form) -> tuple[int, ...]:
        return () if self.automatic and (form.is_pivotal or form.is_safeguarded) else self.draws

    def is_asymptotically_valid(self, form: Form) -> bool:
        """Whether the test is asymptotically valid when the groups differ in variance or shape."""
        return form.is_pivotal or self.changes(form) or (self.automatic and form.is_safeguarded)

    def changes(self, form: Form) -> bool:
        return bool(self.counts(form)) or not isinstance(self.first_layer(form), NoPrepivot)

    def describe(self, form: Form) -> str:
        layers = [f"bootstrap, {count:,} draws" for count in self.counts(form)]
        if self.analytic is None or (self.automatic and form.is_pivotal):
            return "; then ".join(layers)
        return "; then ".join([self.analytic.title, *layers])

    def bind(self, form: Form, scheme: Scheme) -> Prepivot:
        prepivot = self.first_layer(form)
        for layer, count in enumerate(self.counts(form)):
            prepivot = _BOOTSTRAP_LAYERS[layer](
                prepivot, scheme, count, self.seed, layer, self.store
            )
        return prepivot


def _read_layers(prepivot: Any) -> list[str]:
    if prepivot is None:
        return []
    names = (*ANALYTIC, "bootstrap")
    if isinstance(prepivot, tuple | list):
        return [check_choice("Each layer of prepivot", layer, names) for layer in prepivot]
    return [check_choice("prepivot", prepivot, ("auto", *names), also=", None, or a tuple")]


def _read_draws(n_bootstrap: Any, n_layers: int) -> tuple[int, ...]:
    if not isinstance(n_bootstrap, tuple | list):
        return (check_count("n_bootstrap", n_bootstrap),) * n_layers
    if len(n_bootstrap) != n_layers:
        raise ValueError(
            f"n_bootstrap={n_bootstrap!r} must have one count for each bootstrap layer of "
            f"prepivot, which has {n_layers}."
        )
    return tuple(check_count("n_bootstrap", count) for count in n_bootstrap)
