"""A test statistic that the user gives as a function of the effects and their covariance.

    T = g(C theta, C Gamma C')

Here theta stacks the groups' estimates, Gamma is their estimated covariance and C holds the
contrasts, applied to each component. The function is the g of Fogarty (2021, condition 3 and
equation 1). It receives both arguments in the data's units, and large values of T reject.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm._user_functions import UserFunction, as_reals
from robustperm.forms.base import MAX_JOINT_EFFECTS, Form, Hypothesis
from robustperm.resampling.tails import Tail, Tails, Tolerance
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Estimates, Moments, packed_positions, transformed

_PRECISION = 1e-9  # The relative tolerance for ties, since the function may invert a matrix.


class UserFormType:
    """A stand-in for a subclass of `Form`: called with a hypothesis, it returns a `UserForm`."""

    moments = Moments.VARIANCE
    is_maximum = False
    is_pooled = False
    is_columnwise = False
    needs_safeguard = True

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = UserFunction(function)
        try:
            if (signature := self._function.signature) is not None:
                signature.bind(None, None)
        except TypeError:
            raise TypeError(
                f"form must take (effects, covariance), but it takes {signature}."
            ) from None

    def __call__(self, hypothesis: Hypothesis) -> "UserForm":
        return UserForm(hypothesis, self._function)


class UserForm(Form):
    """A user's test statistic, called on many resamples at once if it is vectorized."""

    is_monotone_in_t = False

    def __init__(self, hypothesis: Hypothesis, function: UserFunction) -> None:
        super().__init__(hypothesis)
        self._function = function
        self.title = function.name or "form"
        self.moments = hypothesis.joint_moments
        self._size = len(hypothesis.contrasts) * hypothesis.dimension
        if self._size > MAX_JOINT_EFFECTS:
            raise ValueError(
                f"A function as form gets the covariance of {self._size:,} effects, past the "
                f"limit of {MAX_JOINT_EFFECTS:,}. Use form='max_t'."
            )
        self._is_vectorized = False
        self._probe_function()

    @property
    def is_signed(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        return super().footprint + 2 * self._size**2

    def standardize(self, estimates: Estimates) -> Floats:
        """Return the effects in the data's units, without standardizing them."""
        hypothesis = self.hypothesis
        effects = hypothesis.effects(estimates)
        later_axes = (1,) * (effects.ndim - 2)
        rounding_tolerance = hypothesis.rounding_tolerance.reshape(*effects.shape[:2], *later_axes)
        effects[np.abs(effects) <= rounding_tolerance] = 0.0
        return in_data_units(effects, hypothesis.parameter.exponent.reshape(-1, *later_axes))

    def reduce(self, z: Floats) -> Floats:
        raise NotImplementedError("A user's form needs the covariance too.")

    def value(self, estimates: Estimates) -> Floats:
        effects = self._as_vectors(self.standardize(estimates))
        return self._evaluate(effects, self._covariance(estimates))

    def on_normal_draws(self, z: Floats, loadings: Floats) -> Floats:
        root = loadings.reshape(self._size, *loadings.shape[2:]).swapaxes(0, 1)
        return self._evaluate(self._as_vectors(z), (root @ root.swapaxes(1, 2))[:, None])

    def _as_vectors(self, effects: Floats) -> Floats:
        """Reshape effects from (contrast, component, ...) to (..., effect)."""
        return np.moveaxis(effects.reshape(self._size, *effects.shape[2:]), 0, -1)

    def _covariance(self, estimates: Estimates) -> Floats:
        """Return C Gamma C' (..., effect, effect), with each contrast's components adjacent."""
        contrasts = self.hypothesis.contrasts
        d = self.hypothesis.dimension
        if estimates.joint is None:
            by_group = estimates.covariance[:, packed_positions(d)]
            full = np.einsum("ag,bg,gij...->aibj...", contrasts, contrasts, by_group)
            full = full.reshape(self._size, self._size, *full.shape[4:])
        else:
            full = transformed(np.kron(contrasts, np.eye(d)), estimates.joint)
        exponent = np.tile(self.hypothesis.parameter.exponent, len(contrasts))
        return in_data_units(np.moveaxis(full, (0, 1), (-2, -1)), exponent[:, None] + exponent)

    def _evaluate(self, effects: Floats, covariance: Floats) -> Floats:
        """Return T for effects (..., effect), and raise an error if any is NaN."""
        shape = effects.shape[:-1]
        size = self._size
        covariance = np.broadcast_to(covariance, (*shape, size, size))
        values = self._call_function(effects.reshape(-1, size), covariance.reshape(-1, size, size))
        if np.isnan(values).any():
            raise ValueError(
                "form gave NaN. It must give a number, or inf, on every resample, including those "
                "in which an effect and its variance are both 0."
            )
        return values.reshape(shape)

    def _call_function(self, effects: Floats, covariance: Floats) -> Floats:
        """Call the function on copies of effects (resample, effect) and their covariances."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._is_vectorized:
                return as_reals(self._function.call(effects.copy(), covariance.copy()), "form")
            pairs = zip(effects.copy(), covariance.copy(), strict=True)
            values = as_reals([self._function.call(*pair) for pair in pairs], "form")
        if values.size != len(effects):
            raise ValueError(f"form must return one number; got the shape {values.shape[1:]}.")
        return values.reshape(-1)

    def _probe_function(self) -> None:
        """Set the tolerance for ties, and detect whether the function is vectorized.

        The function is tried on random effects of about the size of their standard errors.
        """
        # Not the number of effects, so that a function which confuses the two axes is caught.
        n_trials = 6 if self._size == 5 else 5
        covariance = self._covariance(self.hypothesis.parameter.on_observed(self.moments))
        errors = np.sqrt(covariance[0].diagonal())
        effects = errors * np.random.default_rng(0).normal(size=(n_trials, self._size))
        covariance = covariance * np.linspace(0.8, 1.2, n_trials)[:, None, None]
        try:
            expected = self._call_function(effects, covariance)
        except Exception as error:
            error.add_note("form is called as form(effects, covariance), a vector and a matrix.")
            raise
        precision = max(self.tolerance.relative, _PRECISION)
        magnitudes = np.abs(expected[np.isfinite(expected)])
        absolute = precision * float(np.median(magnitudes)) if len(magnitudes) else 0
        self.tolerance = Tolerance(precision, absolute)
        self._is_vectorized = True
        try:
            in_one_call = self._call_function(effects, covariance)
            agrees = in_one_call.shape == expected.shape and np.allclose(
                in_one_call, expected, rtol=1e-10, atol=0
            )
        except Exception:  # The function takes one resample at a time.
            agrees = False
        self._is_vectorized = bool(agrees)

    def _choose_tails(self) -> Tails:
        if self.hypothesis.alternative != "two-sided":
            raise ValueError(
                "With a function as form, large values are extreme, so the function itself sets "
                "the direction. Leave alternative='two-sided'."
            )
        return (Tail.GREATER,)
