"""Read the ``prepivot`` and ``n_bootstrap`` arguments, and build the chain of prepivots.

Each layer of a chain replaces the statistic of the layer before by its estimated tail probability.
Fogarty (2021) uses the complement, the distribution function, which gives the same test. An
analytic layer may come first: Gaussian (equation 4), Edgeworth (equation 11) or Welch. Up to two
bootstrap layers (equation 6) follow it. Sections 4.2 and 4.3 and appendix C treat such chains.

``prepivot="auto"`` is one bootstrap layer, which two kinds of form skip: an asymptotically pivotal
one, and a "safeguarded" one (the two-way F), whose validity rests on a safeguard test instead (see
`safeguards.rule`).
"""

from dataclasses import dataclass, replace
from typing import Any

from robustperm._options import check_choice, check_count
from robustperm.designs.automatic_resampling import can_bootstrap_influence
from robustperm.forms.base import Form
from robustperm.prepivots.base import Analytic, NoPrepivot, Prepivot
from robustperm.prepivots.bootstrap import Bootstrap, IteratedBootstrap
from robustperm.prepivots.edgeworth import Edgeworth
from robustperm.prepivots.gaussian import Gaussian
from robustperm.prepivots.influence_bootstrap import InfluenceBootstrap
from robustperm.prepivots.welch import Welch
from robustperm.resampling.bootstrap import SharedDraws
from robustperm.resampling.scheme import Scheme
from robustperm.statistics.estimates import Moments

ANALYTIC: dict[str, type[Analytic]] = {"gaussian": Gaussian, "welch": Welch, "edgeworth": Edgeworth}
_DEFAULT_DRAWS = 499  # For a maximum that needs a bootstrap, where the fitted test had none.
_BOOTSTRAP_LAYERS = (Bootstrap, IteratedBootstrap)


@dataclass(frozen=True)
class Prepivots:
    """The settings of a chain of prepivots, which `bind` applies to a test statistic."""

    analytic: type[Analytic] | None = None
    draws: tuple[int, ...] = ()  # The number of draws in each bootstrap layer, innermost first.
    seed: int = 0
    automatic: bool = False  # prepivot="auto": a pivotal or safeguarded form gets no bootstrap.
    of_influence: bool = False  # Whether a single bootstrap layer resamples influence values.
    is_limit: bool = False  # Whether the analytic layer stands in for a bootstrap.
    store: dict[Any, SharedDraws] | None = None  # A cache of bootstrap draws; see `sharing_draws`.

    @classmethod
    def read(cls, prepivot: Any, n_bootstrap: Any, seed: int) -> "Prepivots":
        """Validate the user's arguments, and return the chain that they describe."""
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
        """Return a copy that caches its draws, for many runs of one statistic at the same sizes."""
        return replace(self, store={})

    def for_maximum(self, fitted: Form, maximum: Form) -> "Prepivots":
        """Return the chain for a maximum of several effects, which is not pivotal and needs one.

        The bootstrap layers of the fitted form are kept. If it has none, or has any analytic layer,
        the chain starts with the Gaussian prepivot: Welch's and Edgeworth's do not apply to a
        maximum. That needs variances, and `Gaussian.fits`. Failing those, there is no analytic
        layer, and a chain without a bootstrap gets one of 499 draws.
        """
        draws = self.counts(fitted)
        can_be_gaussian = Gaussian.fits(maximum) and maximum.moments > Moments.ESTIMATE
        if can_be_gaussian and (self.analytic or not draws):
            return Prepivots(Gaussian, draws, self.seed, of_influence=self.of_influence)
        draws = draws or (_DEFAULT_DRAWS,)
        return Prepivots(None, draws, self.seed, of_influence=self.of_influence)

    def in_the_limit(self, form: Form) -> "Prepivots":
        """Replace the bootstrap of a form of means by its large-sample approximation.

        For one studentized effect that is the Edgeworth expansion, and otherwise the Gaussian
        distribution (Fogarty 2021, sections 4.1 and 4.3). A form too large for that is left alone.
        """
        if form.hypothesis.is_single and form.is_pivotal:
            return replace(self, analytic=Edgeworth, draws=(), is_limit=True)
        if Gaussian.fits(form):
            return replace(self, analytic=Gaussian, draws=(), is_limit=True)
        return self

    def first_layer(self, form: Form) -> Prepivot:
        """Return the analytic layer or `NoPrepivot`. This is cheap, and validates the choice."""
        # The Gaussian tail of a pivotal form is a fixed, monotone function of it.
        if self.analytic is None or (self.analytic is Gaussian and form.is_pivotal):
            return NoPrepivot(form)
        if not (form.is_monotone_in_t or self.analytic is Gaussian):
            raise ValueError("A function as form takes prepivot='gaussian' or 'bootstrap'.")
        return self.analytic(form)

    def counts(self, form: Form) -> tuple[int, ...]:
        """Return the number of draws in each bootstrap layer that this form gets."""
        return () if self.automatic and (form.is_pivotal or form.is_safeguarded) else self.draws

    def is_asymptotically_valid(self, form: Form) -> bool:
        """Return whether the test is asymptotically valid under unequal variances or shapes.

        This judges only the form and the chain, and assumes that the estimates are regular.
        """
        return form.is_pivotal or self.changes(form) or (self.automatic and form.is_safeguarded)

    def changes(self, form: Form) -> bool:
        """Return whether resamples are ranked by a tail probability, and not by the form."""
        return bool(self.counts(form)) or not isinstance(self.first_layer(form), NoPrepivot)

    def describe(self, form: Form) -> str:
        """Return the chain in words, or "". A Gaussian layer is named even where it is skipped."""
        name = "bootstrap of the influence values" if self._takes_influence(form) else "bootstrap"
        layers = [f"{name}, {count:,} draws" for count in self.counts(form)]
        if self.analytic is None or (self.automatic and form.is_pivotal):
            return "; then ".join(layers)
        if self.is_limit:
            return f"{self.analytic.title}, as the bootstrap's large-sample limit"
        return "; then ".join([self.analytic.title, *layers])

    def bind(self, form: Form, scheme: Scheme) -> Prepivot:
        """Build the layers for this form, and return the outermost."""
        prepivot = self.first_layer(form)
        types = (InfluenceBootstrap,) if self._takes_influence(form) else _BOOTSTRAP_LAYERS
        for layer, count in enumerate(self.counts(form)):
            prepivot = types[layer](prepivot, scheme, count, self.seed, layer, self.store)
        return prepivot

    def _takes_influence(self, form: Form) -> bool:
        return self.of_influence and can_bootstrap_influence(form.hypothesis.parameter)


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
