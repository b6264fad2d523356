"""Sign flips of a generalized linear model's efficient scores.

Fit the model under the null, with residuals r and the hat matrix H of its least squares. With
a = (I - H) x for a tested column x, the flip F has the score a'Fr (Hemerik, Goeman and Finos 2020)
and the variance a'F(I - H)Fa (De Santis and others 2025). That variance is scaled by the scores'
own squares, which no flip changes, so that t is standard normal even if the family is wrong.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._typing import Booleans, Floats, Words
from robustperm.regression.coefficients import Coefficients
from robustperm.regression.glm import GeneralizedModel, NoConvergence, WorkingFit
from robustperm.regression.leverage import FEW_UNITS
from robustperm.regression.one_sample import OneSampleParameter
from robustperm.resampling.rearrangements import Rearrangement
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.resampling.splits import signed_sums
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero, kept_pairs
from robustperm.statistics.traits import Kind, Scope, Traits

_FEW_EVENTS, _LOPSIDED, _OVERDISPERSED = 25, 0.15, 1.1
_RIDGE = 1e-10  # Where a variance is 0 so is its score, and this keeps their ratio from rounding.
SEPARATION = (
    "The data are separated: some regressors predict the response perfectly in some rows, as when "
    "a group has no events. A coefficient's estimate is then infinite, or NaN if the data do not "
    "even fix its sign. Its p-value needs no estimate, and its interval has one bound at most."
)


class Scores(NamedTuple):
    """Of each of several tests, with one or several effects, at a null model."""

    directions: Floats  # [test, effect, row]: the a's, made orthonormal.
    to_coefficients: Floats  # [test, effect, effect]: from scores to a step of Fisher's scoring.
    nuisance: Floats  # [i, row]: the basis of H.
    residuals: Floats

    @classmethod
    def of(
        cls, model: GeneralizedModel, null: WorkingFit, nuisance: Floats, tested: Floats
    ) -> Scores:
        roots, basis = np.sqrt(model.row_weights), model.weighted_basis(null, nuisance)
        tested, residuals = tested * (null.slopes * roots), null.residuals * roots
        lengths = np.linalg.norm(tested, axis=-1, keepdims=True)
        lengths[lengths == 0] = 1.0
        left = (tested - tested @ basis.T @ basis) / lengths
        axes, sizes, directions = np.linalg.svd(left, full_matrices=False)
        is_there = sizes > 1e-9  # Else the null model leaves nothing of this direction.
        steps = axes / np.where(is_there, sizes, 1.0)[:, None] / lengths
        residuals = residuals - basis @ residuals @ basis
        responses = divide_or_zero(np.abs(model.y) * (null.slopes > 0), np.sqrt(null.variance))
        if np.abs(residuals).max() <= 1e-9 * responses.max():  # A perfect fit leaves only rounding.
            residuals[:] = 0.0
        return cls(directions * is_there[..., None], steps, basis, residuals)


class FlippedScores(OneSampleParameter):
    """A resample's estimate is the first step of scoring, from the null model towards the full."""

    traits = Traits(
        "coefficient",
        Kind.AVERAGE,
        Scope.MODEL,
        safeguard="score",
        is_location=True,
        permutes_groups=False,
    )
    is_of_columns = False  # Whether each component is a column that joins the model by itself.

    def __init__(self, values: Floats, model: GeneralizedModel, dimension: int) -> None:
        super().__init__(values)
        self.model = model
        self._set_unitless(0.0, max(1e-9, self.pool.arithmetic_precision), dimension)

    @property
    @abstractmethod
    def scores(self) -> Scores: ...

    @property
    def has_influences(self) -> bool:
        return False

    @property
    def observed_resample(self) -> Words:
        return np.zeros((1, -(-self.model.design.n_units // 64)), np.uint64)

    @cached_property
    def _terms(self) -> tuple[Floats, Floats, Floats, Floats]:
        """By unit, those of the estimates and of their fitted part; the rest is a constant."""
        (directions, steps, nuisance, residuals), by_unit = self.scores, self.model.design.by_unit
        own = by_unit(directions * residuals)
        squares, axes = np.linalg.eigh(own @ own.mT)
        squares = np.maximum(squares, _RIDGE * squares[:, -1:])
        spread = steps @ (axes * np.sqrt(squares)[:, None]) @ axes.mT
        estimates = (steps @ own).reshape(self.dimension, -1)
        fitted = by_unit((spread @ directions).reshape(self.dimension, 1, -1) * nuisance)
        whole = linalg.block_diag(*(spread @ spread.mT)) * (1 + _RIDGE)
        rounding_tolerance = 1e-11 * np.linalg.norm(estimates, axis=1, keepdims=True)
        return estimates, fitted.reshape(-1, own.shape[-1]), whole, rounding_tolerance

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        estimates, fitted, whole, rounding_tolerance = self._terms
        theta, (i, j) = signed_sums(splits, estimates), kept_pairs(self.dimension, moments)
        theta[np.abs(theta) <= rounding_tolerance] = 0.0
        lost = signed_sums(splits, fitted).reshape(self.dimension, -1, len(splits))
        covariance = whole[i, j, None] - np.einsum("iqr,iqr->ir", lost[i], lost[j])
        return Estimates(theta[None], covariance[None])

    def workload(self, moments: Moments) -> Workload:
        n_sums = (len(self.model.x) + 1) * self.estimates_footprint(moments)
        return Workload(2 * n_sums + self.model.design.n_units // 8, at_least=512)

    def score_test(self) -> Floats:
        """By test, with the family's variance: Rao's z for one effect, else its square."""
        (directions, steps, _, residuals), model = self.scores, self.model
        dispersion = 1.0 if model.counts_events else model.dispersion
        covariance = dispersion * (directions * model.row_weights) @ directions.mT
        scores = (directions @ residuals)[..., None]
        squares = (scores.mT @ np.linalg.pinv(covariance, hermitian=True) @ scores).ravel()
        return squares if steps.shape[1] > 1 else np.sign(steps @ scores).ravel() * squares**0.5

    @property
    @abstractmethod
    def loadings(self) -> Floats:
        """As the scores' directions, but at the full fit, so that no null value changes them."""

    @property
    def effective_units(self) -> Floats:
        """By test: how many rows or clusters with equal parts would give as steady a variance."""
        shares = self.model.design.by_unit(np.mean(self.loadings**2, axis=1))
        return 1 / np.maximum(np.sum(shares**2, axis=1), 1 / shares.shape[1])

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        """By test. For a group's rate, ``rarity`` is 1 over its expected events."""
        model, loadings, by_unit = self.model, self.loadings, self.model.design.by_unit
        rarity = divide_or_zero(np.sum(loadings**2, axis=1) ** 2, model.full.variance).sum(axis=1)
        has_few_events = model.counts_events & (rarity > 1 / _FEW_EVENTS)
        # Skewed errors skew an estimate only if its regressor is lopsided, as a small group is.
        squares = by_unit(loadings[:, 0] ** 2) @ by_unit(np.ones(len(model.y)))
        lopsidedness = divide_or_zero(
            np.abs(np.sum(by_unit(loadings[:, 0]) ** 3, axis=1)), squares**1.5
        )
        has_long_tails = not model.counts_events or model.dispersion > _OVERDISPERSED
        return {
            Diagnostic.FEW_EVENTS: has_few_events,
            Diagnostic.FEW_UNITS: (self.effective_units < FEW_UNITS) & ~has_few_events,
            Diagnostic.SKEW: (lopsidedness > _LOPSIDED)
            & (has_long_tails and loadings.shape[1] == 1),
        }


class GeneralizedCoefficients(FlippedScores):
    """``matrix[effect, coefficient]``, tested at the values ``null[effect]``."""

    def __init__(
        self,
        model: GeneralizedModel,
        matrix: Floats,
        scheme: Rearrangement,
        null: Floats | None = None,
    ) -> None:
        super().__init__(model.y[None], model, len(matrix))
        self.matrix, self.scheme = matrix, scheme
        self._null = np.zeros(len(matrix)) if null is None else null

    def of_effects(self, matrix: Floats) -> GeneralizedCoefficients:
        return GeneralizedCoefficients(self.model, matrix, self.scheme)

    def one_coefficient(self, place: int, budget: Requested, seed: int) -> tuple[Parameter, Scheme]:
        return self.of_effects(np.eye(1, self.matrix.shape[1], place)), self.scheme

    def component(self, index: int) -> Parameter:
        return self.of_effects(self.matrix[[index]])

    def on_columns(self, values: Floats) -> OneSampleParameter:
        raise NotImplementedError("Many columns are tested as regressors, by ColumnScores.")

    def shifted(self, offsets: Floats) -> GeneralizedCoefficients:
        """An effect that is moved to its infinite estimate has no interval, so any value does."""
        null = self._null + np.where(np.isfinite(offsets[0]), offsets[0], 0.0)
        return GeneralizedCoefficients(self.model, self.matrix, self.scheme, null)

    @cached_property
    def columns(self) -> tuple[Floats, Floats]:
        """Columns whose coefficients are the effects, and a basis of the null model."""
        combinations, basis = self.model.on_basis(self.matrix), self.model.design.basis
        lengths = np.linalg.norm(combinations, axis=1, keepdims=True)
        unit = combinations / lengths
        nuisance = np.linalg.qr(unit.T, "complete")[0].T[len(unit) :]
        return np.linalg.pinv(unit).T @ basis / lengths, nuisance @ basis

    @cached_property
    def null_fit(self) -> WorkingFit:
        (tested, nuisance), distribution = self.columns, self.model.distribution
        if (null := self.model.fit(nuisance, self._null @ tested)) is None:
            raise NoConvergence(
                f"The {distribution.name} model does not converge under the null value "
                f"{self._null.squeeze().tolist()}, which is on the scale of the "
                f"{distribution.link} link. {distribution.advice}"
            )
        return null

    @cached_property
    def scores(self) -> Scores:
        tested, nuisance = self.columns
        return Scores.of(self.model, self.null_fit, nuisance, tested[None])

    @property
    def deviance(self) -> float:
        """What the null adds to the full fit's: the likelihood-ratio statistic."""
        return max(self.model.deviance(self.null_fit) - self.model.deviance(self.model.full), 0.0)

    @property
    def max_attainable_t(self) -> float:
        """For one effect: about the t of the flip that gives every row's score one sign."""
        own = self.scores.directions.ravel() * self.scores.residuals
        return float(np.abs(own).sum() / (np.linalg.norm(own) or 1.0))

    @cached_property
    def inflation(self) -> float:
        """The counts' variance over the family's, in all rows or in the effect's own; at least 1.

        Pearson's dispersion would not do, since one event of a tiny mean can make it huge.
        """
        model, full = self.model, self.model.full
        if model.distribution.bounds[1] == 1:
            return 1.0
        weights = np.array([full.variance, self.loadings.ravel() ** 2]) * (full.slopes > 0)
        ratios = divide_or_zero(weights @ full.residuals**2, weights.sum(axis=1))
        return max(1.0, float(ratios.max()) * len(model.y) / (len(model.y) - len(model.x)))

    @cached_property
    def linearized(self) -> Coefficients:
        """The same effects in the full fit's least squares, for their errors and leverage."""
        model = self.model
        return Coefficients(model.full.residuals[None], model.working, self.matrix, self.scheme)

    @cached_property
    def effects(self) -> Floats:
        return self.model.estimate(self.matrix)

    @property
    def is_separated(self) -> bool:
        return not np.isfinite(self.effects).all()

    @property
    def stride(self) -> float:
        """For a search along one effect: its standard error, or what moves the link by 1."""
        error = float(np.sqrt(self.estimates(Moments.VARIANCE).variance.item()))
        return error if 0 < error < np.inf else 1 / float(np.abs(self.columns[0]).max())

    def estimates(self, moments: Moments) -> Estimates:
        errors = self.linearized.describe(Moments.VARIANCE)[1][0]
        errors = np.where(np.isfinite(self.effects), errors, np.inf)
        theta = np.where(np.abs(self.effects) < 1e-10 * errors, 0.0, self.effects)
        return Estimates(theta[None, :, None], errors[None, :, None] ** 2)

    @cached_property
    def loadings(self) -> Floats:
        return self.linearized.row_loadings[None]

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        return (
            {Diagnostic.FEW_EVENTS: np.ones(1, bool)}
            if self.is_separated
            else super().diagnostics()
        )

    def cautions(self, moments: Moments) -> list[Caution]:
        if self.is_separated:
            return [Caution(SEPARATION, Invalidates.NOTHING)]
        return self.linearized.cautions(moments)

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        if self.is_separated:
            raise ValueError("The estimate is infinite, so no null can be made true of these data.")
        return GeneralizedCoefficients(self.model.redrawn(rng), self.matrix, self.scheme)


class ColumnScores(FlippedScores):
    """Each of ``values[column, row]`` joins the model by itself. That model is fitted once."""

    takes_batches = is_of_columns = True

    def __init__(self, values: Floats, model: GeneralizedModel) -> None:
        super().__init__(values, model, len(values))
        self.exponent = -self.pool.exponent

    def on_columns(self, values: Floats) -> ColumnScores:
        return ColumnScores(values, self.model)

    @cached_property
    def scores(self) -> Scores:
        model = self.model
        centred = self.pool.values - self.pool.centre[:, None]  # The model has an intercept.
        return Scores.of(model, model.full, model.design.basis, centred[:, None])

    @property
    def loadings(self) -> Floats:
        return self.scores.directions
