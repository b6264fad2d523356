"""The sign-flip score test for generalized linear models.

Fit the model under H0. In its working regression (see `glm`), let r be the Pearson residuals, H the
hat matrix of the untested regressors and x a tested one, and let a = (I - H) x. For a diagonal
matrix F of random signs, one for each unit c (an observation or a cluster), the efficient score and
its model-based variance, up to the dispersion, are

    S(F) = a'F r                (Hemerik, Goeman and Finos 2020)
    v(F) = a'F (I - H) F a      (De Santis and others 2025)

and the test statistic is

    t(F) = S(F) / sqrt(v(F) * sum_c u_c**2 / a'a),    u_c = sum(a_i r_i for i in c).

The factor sum_c u_c**2 / a'a is the same for every F. It makes t asymptotically standard normal
even if the family's variance function is wrong. Several tested regressors take the matrix
versions of these formulas, and the Wald statistic. Since H0 is fitted, the test is in general only
asymptotically valid.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from robustperm import _thresholds
from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._typing import Booleans, Floats, Words
from robustperm.inputs.glm_families import GlmFamily
from robustperm.regression.coefficients import Coefficients
from robustperm.regression.glm import GeneralizedModel, NoConvergence, WorkingFit
from robustperm.regression.one_sample import OneSampleParameter
from robustperm.resampling.rearrangements import Rearrangement
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.resampling.splits import signed_sums
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero, kept_pairs
from robustperm.statistics.skewness import shrunken_skewness
from robustperm.statistics.traits import Kind, Scope, Traits

_RIDGE = 1e-10  # Added to variances, relatively, so that a zero score over a zero variance gives 0.
SEPARATION = (
    "The data are separated: some regressors predict the response perfectly in some cases, as when "
    "a group has no events. A coefficient's estimate is then infinite, or NaN if the data do not "
    "even fix its sign. Its p-value needs no estimate, and its interval has one bound at most."
)


class EfficientScores(NamedTuple):
    """The parts of the efficient scores at a null fit, for one or more tests."""

    directions: Floats  # The vectors a, made orthonormal: (test, effect, observation).
    to_coefficients: Floats  # Turns scores into a Fisher scoring step: (test, effect, effect).
    nuisance: Floats  # An orthonormal basis of the range of H: (vector, observation).
    residuals: Floats  # r

    @classmethod
    def of(
        cls, model: GeneralizedModel, null: WorkingFit, nuisance: Floats, tested: Floats
    ) -> EfficientScores:
        """Project the nuisance regressors out of the tested ones and out of the residuals.

        Shapes: nuisance (regressor, observation); tested (test, effect, observation).
        """
        sqrt_weights = np.sqrt(model.row_weights)
        basis = model.weighted_basis(null, nuisance)
        tested = tested * (null.slopes * sqrt_weights)
        residuals = null.residuals * sqrt_weights
        lengths = np.linalg.norm(tested, axis=-1, keepdims=True)
        lengths[lengths == 0] = 1.0
        a = (tested - tested @ basis.T @ basis) / lengths
        rotation, singular_values, directions = np.linalg.svd(a, full_matrices=False)
        is_estimable = singular_values > 1e-9  # Otherwise the direction lies in the null model.
        to_coefficients = rotation / np.where(is_estimable, singular_values, 1.0)[:, None] / lengths
        residuals = residuals - basis @ residuals @ basis
        # The residuals of a perfect fit are rounding errors.
        scaled_y = divide_or_zero(np.abs(model.y) * (null.slopes > 0), np.sqrt(null.variance))
        if np.abs(residuals).max() <= 1e-9 * scaled_y.max():
            residuals[:] = 0.0
        return cls(directions * is_estimable[..., None], to_coefficients, basis, residuals)


class FlippedScores(OneSampleParameter):
    """Base class of the parameters that are tested by flipping the signs of scores.

    A resample's estimate is S(F) / a'a, the first Fisher scoring step from the null fit. Its
    variance is scaled to match, so that their t ratio is t(F).
    """

    traits = Traits(
        "coefficient",
        Kind.AVERAGE,
        Scope.MODEL,
        safeguard="score",
        is_location=True,
        permutes_groups=False,
    )
    adds_columns = False  # Whether each component is a regressor, added to the model separately.

    def __init__(self, values: Floats, model: GeneralizedModel, dimension: int) -> None:
        super().__init__(values)
        self.model = model
        self._set_unitless(0.0, max(1e-9, self.pool.arithmetic_precision), dimension)

    @property
    @abstractmethod
    def scores(self) -> EfficientScores:
        """The efficient scores at the null fit."""

    @property
    def has_influences(self) -> bool:
        return False

    @property
    def observed_resample(self) -> Words:
        """The bit mask that flips no unit, in 64-bit words."""
        return np.zeros((1, -(-self.model.design.n_units // 64)), np.uint64)

    @cached_property
    def _terms(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The terms that a flip sums with signs, and the constants, all on the scale of b.

        With Q the orthonormal basis of the range of H, v(F) = a'a - |Q F a|**2. The results are:

        - the units' terms of S(F), of shape (component, unit);
        - their terms of Q F a, of shape (component * vector, unit);
        - the sandwich covariance (component, component), which takes the place of a'a;
        - the estimates' rounding tolerance.
        """
        directions, to_coefficients, nuisance, residuals = self.scores
        by_unit = self.model.design.by_unit
        u = by_unit(directions * residuals)
        eigenvalues, eigenvectors = np.linalg.eigh(u @ u.mT)
        eigenvalues = np.maximum(eigenvalues, _RIDGE * eigenvalues[:, -1:])
        # A square root of the sandwich covariance, to_coefficients @ u u' @ to_coefficients'.
        root = to_coefficients @ (eigenvectors * np.sqrt(eigenvalues)[:, None]) @ eigenvectors.mT
        score_terms = (to_coefficients @ u).reshape(self.dimension, -1)
        nuisance_terms = by_unit((root @ directions).reshape(self.dimension, 1, -1) * nuisance)
        sandwich = linalg.block_diag(*(root @ root.mT)) * (1 + _RIDGE)
        rounding_tolerance = 1e-11 * np.linalg.norm(score_terms, axis=1, keepdims=True)
        return score_terms, nuisance_terms.reshape(-1, u.shape[-1]), sandwich, rounding_tolerance

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        score_terms, nuisance_terms, sandwich, rounding_tolerance = self._terms
        theta = signed_sums(splits, score_terms)
        i, j = kept_pairs(self.dimension, moments)
        theta[np.abs(theta) <= rounding_tolerance] = 0.0
        projected = signed_sums(splits, nuisance_terms).reshape(self.dimension, -1, len(splits))
        covariance = sandwich[i, j, None] - np.einsum("iqr,iqr->ir", projected[i], projected[j])
        return Estimates(theta[None], covariance[None])

    def workload(self, moments: Moments) -> Workload:
        n_sums = (len(self.model.x) + 1) * self.estimates_footprint(moments)
        return Workload(2 * n_sums + self.model.design.n_units // 8, at_least=512)

    def score_test(self) -> Floats:
        """Return Rao's score statistic of each test, with the family's variance function.

        It is a signed z for one effect, and a chi-square statistic for several. The dispersion is 1
        for a discrete response, and otherwise Pearson's estimate.
        """
        directions, to_coefficients, _, residuals = self.scores
        model = self.model
        dispersion = 1.0 if model.has_discrete_response else model.dispersion
        covariance = dispersion * (directions * model.row_weights) @ directions.mT
        scores = (directions @ residuals)[..., None]
        chi_square = (scores.mT @ np.linalg.pinv(covariance, hermitian=True) @ scores).ravel()
        if to_coefficients.shape[1] > 1:
            return chi_square
        return np.sign(to_coefficients @ scores).ravel() * chi_square**0.5

    @property
    @abstractmethod
    def loadings(self) -> Floats:
        """The orthonormal vectors a (test, effect, observation) at the full fit, for any null."""

    @property
    def effective_units(self) -> Floats:
        """For each test, 1 / sum_c v_c**2, where v_c is a unit's proportion of a'a."""
        variance_weights = self.model.design.by_unit(np.mean(self.loadings**2, axis=1))
        return 1 / np.maximum(np.sum(variance_weights**2, axis=1), 1 / variance_weights.shape[1])

    def effective_events(self, loadings: Floats) -> Floats:
        """Return 1 / sum_i(a_i**4 / V(mu_i)) by test: for one group's rate, its expected events."""
        fourth_powers = np.sum(loadings**2, axis=1) ** 2
        return 1 / divide_or_zero(fourth_powers, self.model.full.variance).sum(axis=1).clip(1e-300)

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        """Flag the tests that have few events, few effective units or a skewed estimate."""
        model = self.model
        loadings = self.loadings
        by_unit = model.design.by_unit
        has_few_events = self.effective_events(loadings) < _thresholds.FEW_EVENTS
        has_few_events &= model.has_discrete_response
        # Skewed errors skew an estimate only if its regressor is skewed too, as for a small group.
        squares = by_unit(loadings[:, 0] ** 2) @ by_unit(np.ones(len(model.y)))
        cubes = np.sum(by_unit(loadings[:, 0]) ** 3, axis=1)
        errors = by_unit(model.full.residuals) / by_unit(np.ones(len(model.y)))
        skewness = shrunken_skewness(errors) * divide_or_zero(cubes, squares**1.5)
        # The score test allows for the skewness of counts that follow their family.
        squared_errors = np.mean(loadings**2, axis=1) @ model.full.residuals**2
        is_overdispersed = np.maximum(squared_errors, model.dispersion) > _thresholds.OVERDISPERSION
        has_long_tails = is_overdispersed & (model.distribution.bounds[1] > 1)
        has_long_tails |= not model.has_discrete_response
        is_checked = has_long_tails & (loadings.shape[1] == 1)
        return {
            Diagnostic.FEW_EVENTS: has_few_events,
            Diagnostic.FEW_UNITS: (self.effective_units < _thresholds.FEW_UNITS) & ~has_few_events,
            Diagnostic.SKEWNESS: (np.abs(skewness) > _thresholds.SKEWNESS) & is_checked,
        }


class GeneralizedCoefficients(FlippedScores):
    """The test of H0: ``matrix @ b = null``, with ``matrix`` of shape (effect, coefficient)."""

    def __init__(
        self,
        model: GeneralizedModel,
        matrix: Floats,
        scheme: Rearrangement,
        null: Floats | None = None,
    ) -> None:
        super().__init__(model.y[None], model, len(matrix))
        self.matrix = matrix
        self.scheme = scheme
        self._null = np.zeros(len(matrix)) if null is None else null

    def of_effects(self, matrix: Floats) -> GeneralizedCoefficients:
        """Return the test of no effect for other combinations of the coefficients."""
        return type(self)(self.model, matrix, self.scheme)

    def one_coefficient(self, index: int, budget: Requested, seed: int) -> tuple[Parameter, Scheme]:
        """Return one coefficient and its scheme."""
        return self.of_effects(np.eye(1, self.matrix.shape[1], index)), self.scheme

    def component(self, index: int) -> Parameter:
        return self.of_effects(self.matrix[[index]])

    def on_columns(self, values: Floats) -> OneSampleParameter:
        raise NotImplementedError("Many columns are tested as regressors, by ColumnScores.")

    def shifted(self, offsets: Floats) -> GeneralizedCoefficients:
        """Add ``offsets`` to the null value, except infinite ones, which no interval needs."""
        null = self._null + np.where(np.isfinite(offsets[0]), offsets[0], 0.0)
        return GeneralizedCoefficients(self.model, self.matrix, self.scheme, null)

    @cached_property
    def columns(self) -> tuple[Floats, Floats]:
        """The tested regressors, whose coefficients are the effects, and a nuisance basis."""
        combinations = self.model.on_basis(self.matrix)
        basis = self.model.design.basis
        lengths = np.linalg.norm(combinations, axis=1, keepdims=True)
        unit = combinations / lengths
        nuisance = np.linalg.qr(unit.T, "complete")[0].T[len(unit) :]
        return np.linalg.pinv(unit).T @ basis / lengths, nuisance @ basis

    @cached_property
    def null_fit(self) -> WorkingFit:
        """The fit under H0, with the tested part of x'b as an offset."""
        tested, nuisance = self.columns
        distribution = self.model.distribution
        if (null := self.model.fit(nuisance, self._null @ tested)) is None:
            raise NoConvergence(
                f"The {distribution.name} model does not converge under the null value "
                f"{self._null.squeeze().tolist()}, which is on the scale of the "
                f"{distribution.link} link. {distribution.advice}"
            )
        return null

    @cached_property
    def scores(self) -> EfficientScores:
        tested, nuisance = self.columns
        return EfficientScores.of(self.model, self.null_fit, nuisance, tested[None])

    @property
    def deviance(self) -> float:
        """The likelihood-ratio statistic: the null fit's deviance minus that of the full fit."""
        return max(self.model.deviance(self.null_fit) - self.model.deviance(self.model.full), 0.0)

    @property
    def max_attainable_t(self) -> float:
        """For one effect and no clusters, roughly the t of the flip that makes all a_i r_i >= 0."""
        contributions = self.scores.directions.ravel() * self.scores.residuals
        return float(np.abs(contributions).sum() / (np.linalg.norm(contributions) or 1.0))

    @cached_property
    def inflation(self) -> float:
        """The overdispersion of counts, at least 1: a weighted mean of the squared r_i.

        It is the larger of two means at the full fit, weighted by V(mu_i) and by a_i**2, times
        n / (n - p) for p coefficients. A binomial model gets 1. Pearson's dispersion is unsuitable,
        since one event with a tiny fitted mean can make it huge.
        """
        model = self.model
        full = model.full
        if model.distribution.bounds[1] == 1:  # Binomial.
            return 1.0
        weights = np.array([full.variance, self.loadings.ravel() ** 2]) * (full.slopes > 0)
        ratios = divide_or_zero(weights @ full.residuals**2, weights.sum(axis=1))
        return max(1.0, float(ratios.max()) * len(model.y) / (len(model.y) - len(model.x)))

    @cached_property
    def working(self) -> Coefficients:
        """The same effects in the working regression, for their standard errors and leverage."""
        model = self.model
        return Coefficients(model.full.residuals[None], model.working, self.matrix, self.scheme)

    @cached_property
    def effects(self) -> Floats:
        """The maximum-likelihood estimates, ``matrix @ b``."""
        return self.model.estimate(self.matrix)

    @property
    def is_separated(self) -> bool:
        return not np.isfinite(self.effects).all()

    @property
    def search_step(self) -> float:
        """The step of a search for a bound: the standard error, or else what moves x'b by 1."""
        error = float(np.sqrt(self.estimates(Moments.VARIANCE).variance.item()))
        return error if 0 < error < np.inf else 1 / float(np.abs(self.columns[0]).max())

    def estimates(self, moments: Moments) -> Estimates:
        """Return the maximum-likelihood estimates and sandwich variances (inf if separated)."""
        errors = self.working.describe(Moments.VARIANCE)[1][0]
        errors = np.where(np.isfinite(self.effects), errors, np.inf)
        theta = np.where(np.abs(self.effects) < 1e-10 * errors, 0.0, self.effects)
        return Estimates(theta[None, :, None], errors[None, :, None] ** 2)

    @cached_property
    def loadings(self) -> Floats:
        return self.working.row_loadings[None]

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        if self.is_separated:
            return {Diagnostic.FEW_EVENTS: np.ones(1, bool)}
        return super().diagnostics()

    def cautions(self, moments: Moments) -> list[Caution]:
        if self.is_separated:
            return [Caution(SEPARATION, Invalidates.NOTHING)]
        return self.working.cautions(moments)

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        if self.is_separated:
            raise ValueError("The estimate is infinite, so no null can be made true of these data.")
        return type(self)(self.model.redrawn(rng), self.matrix, self.scheme)


class ColumnScores(FlippedScores):
    """Score tests for adding each of ``values`` (column, observation) to the model separately.

    The given model is the null model of every test, and is fitted only once.
    """

    takes_batches = True
    adds_columns = True

    def __init__(self, values: Floats, model: GeneralizedModel) -> None:
        super().__init__(values, model, len(values))
        self.exponent = -self.pool.exponent  # A coefficient scales inversely with its regressor.

    def on_columns(self, values: Floats) -> ColumnScores:
        return ColumnScores(values, self.model)

    @cached_property
    def scores(self) -> EfficientScores:
        model = self.model
        centred = self.pool.values - self.pool.centre[:, None]  # The model has an intercept.
        return EfficientScores.of(model, model.full, model.design.basis, centred[:, None])

    @property
    def loadings(self) -> Floats:
        return self.scores.directions


def family_of(parameter: Parameter) -> GlmFamily | None:
    """Return the family of a generalized linear model, or None for any other parameter."""
    return parameter.model.distribution if isinstance(parameter, FlippedScores) else None
