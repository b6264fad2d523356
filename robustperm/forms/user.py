"""A user's function of the effects and their covariance: the g of Fogarty (2021, condition 3)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm._user_functions import UserFunction, as_reals
from robustperm.forms.base import MAX_JOINT_EFFECTS, Form, Hypothesis
from robustperm.resampling.tails import Tail, Tails, Tolerance
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Estimates, Moments, packed_positions, transformed

_PRECISION = 1e-9  # The function may well solve equations.


class UserFormType:
    """Stands where a form's class does: called with a hypothesis, it gives the form."""

    moments = Moments.VARIANCE
    is_maximum = is_pooled = is_columnwise = False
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
    """Large values are extreme. The function gets whole blocks if a probe shows that it can."""

    is_monotone_in_t = False

    def __init__(self, hypothesis: Hypothesis, function: UserFunction) -> None:
        super().__init__(hypothesis)
        self._function, self.title = function, function.name or "form"
        self.moments = hypothesis.joint_moments
        self._size = len(hypothesis.contrasts) * hypothesis.dimension
        if self._size > MAX_JOINT_EFFECTS:
            raise ValueError(
                f"A function as form gets the covariance of {self._size:,} effects, past the "
                f"limit of {MAX_JOINT_EFFECTS:,}. Use form='max_t'."
            )
        self._takes_blocks = False
        self._probe()

    @property
    def is_signed(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        return super().footprint + 2 * self._size**2

    def standardize(self, estimates: Estimates) -> Floats:
        """The effects themselves, in the data's units."""
        hypothesis, effects = self.hypothesis, self.hypothesis.effects(estimates)
        later_axes = (1,) * (effects.ndim - 2)
        effects[
            np.abs(effects)
            <= hypothesis.rounding_tolerance.reshape(*effects.shape[:2], *later_axes)
        ] = 0.0
        return in_data_units(effects, hypothesis.parameter.exponent.reshape(-1, *later_axes))

    def reduce(self, z: Floats) -> Floats:
        raise NotImplementedError("A user's form needs the covariance too.")

    def value(self, estimates: Estimates) -> Floats:
        return self._call(self._vectors(self.standardize(estimates)), self._covariance(estimates))

    def on_normal_draws(self, z: Floats, loadings: Floats) -> Floats:
        roots = loadings.reshape(self._size, *loadings.shape[2:]).swapaxes(0, 1)
        return self._call(self._vectors(z), (roots @ roots.swapaxes(1, 2))[:, None])

    def _vectors(self, effects: Floats) -> Floats:
        return np.moveaxis(effects.reshape(self._size, *effects.shape[2:]), 0, -1)

    def _covariance(self, estimates: Estimates) -> Floats:
        """``[..., effect, effect]``, with the responses of one contrast side by side."""
        contrasts, d = self.hypothesis.contrasts, self.hypothesis.dimension
        if estimates.joint is None:
            by_group = estimates.covariance[:, packed_positions(d)]
            full = np.einsum("ag,bg,gij...->aibj...", contrasts, contrasts, by_group)
            full = full.reshape(self._size, self._size, *full.shape[4:])
        else:
            full = transformed(np.kron(contrasts, np.eye(d)), estimates.joint)
        exponent = np.tile(self.hypothesis.parameter.exponent, len(contrasts))
        return in_data_units(np.moveaxis(full, (0, 1), (-2, -1)), exponent[:, None] + exponent)

    def _call(self, effects: Floats, covariance: Floats) -> Floats:
        shape, size = effects.shape[:-1], self._size
        covariance = np.broadcast_to(covariance, (*shape, size, size))
        values = self._apply(effects.reshape(-1, size), covariance.reshape(-1, size, size))
        if np.isnan(values).any():
            raise ValueError(
                "form gave NaN. It must give a number, or inf, on every resample, including those "
                "in which an effect and its variance are both 0."
            )
        return values.reshape(shape)

    def _apply(self, effects: Floats, covariance: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._takes_blocks:
                return as_reals(self._function.call(effects.copy(), covariance.copy()), "form")
            pairs = zip(effects.copy(), covariance.copy(), strict=True)
            values = as_reals([self._function.call(*pair) for pair in pairs], "form")
        if values.size != len(effects):
            raise ValueError(f"form must return one number; got the shape {values.shape[1:]}.")
        return values.reshape(-1)

    def _probe(self) -> None:
        """Effects of the size of their errors show the function's scale, and if it takes blocks."""
        count = 6 if self._size == 5 else 5  # So that a block's axes cannot be taken for effects.
        covariance = self._covariance(self.hypothesis.parameter.on_observed(self.moments))
        errors = np.sqrt(covariance[0].diagonal())
        effects = errors * np.random.default_rng(0).normal(size=(count, self._size))
        covariance = covariance * np.linspace(0.8, 1.2, count)[:, None, None]
        try:
            expected = self._apply(effects, covariance)
        except Exception as error:
            error.add_note("form is called as form(effects, covariance), a vector and a matrix.")
            raise
        width = max(self.tolerance.relative, _PRECISION)
        typical = np.abs(expected[np.isfinite(expected)])
        self.tolerance = Tolerance(width, width * float(np.median(typical)) if len(typical) else 0)
        self._takes_blocks = True
        try:
            found = self._apply(effects, covariance)
            agrees = found.shape == expected.shape and np.allclose(found, expected, 1e-10, 0)
        except Exception:  # It was written for one resample.
            agrees = False
        self._takes_blocks = bool(agrees)

    def _choose_tails(self) -> Tails:
        if self.hypothesis.alternative != "two-sided":
            raise ValueError(
                "With a function as form, large values are extreme, so the function itself sets "
                "the direction. Leave alternative='two-sided'."
            )
        return (Tail.GREATER,)
