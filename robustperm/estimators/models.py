"""The test of whether one model predicts better than another."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from robustperm._options import check_choice, check_number
from robustperm._pickles import public
from robustperm._typing import Floats, Integers
from robustperm._user_functions import UserFunction, as_reals
from robustperm.designs.predictions import Predictions
from robustperm.designs.visits import Visits
from robustperm.estimators.repeated import RepeatedMeasuresTest, plan_visits
from robustperm.estimators.settings import Settings, check_automatic, with_experiment
from robustperm.inputs.columns import holds_labels
from robustperm.inputs.predictions import Predicted, read_predictions
from robustperm.results.models import ModelComparisonResult
from robustperm.results.repeated import cell_table, repeated_layout
from robustperm.safeguards.rule import fit_plans
from robustperm.statistics import metrics
from robustperm.statistics.estimates import Moments
from robustperm.statistics.jackknife import MAX_QUANTILE_VALUES, is_quantile_like
from robustperm.statistics.mean import Mean

# Each metric's printed name, and its function in sklearn.metrics.
_METRICS = {
    "roc_auc": ("AUC", "roc_auc_score"),
    "accuracy": ("accuracy", "accuracy_score"),
    "f1": ("F1 score", "f1_score"),
    "log_loss": ("log loss", "log_loss"),
    "brier": ("Brier score", "brier_score_loss"),
    "mse": ("mean squared error", "mean_squared_error"),
    "mae": ("mean absolute error", "mean_absolute_error"),
}
_MOST_PROBED = 200
_NOT_SMOOTH = ("median_absolute_error", "max_error")
_FOR_MEDIANS = "For medians, use RepeatedMeasuresTest(statistic='median') on the absolute errors."


@public
@dataclass(repr=False, eq=False)
class ModelComparisonTest(BaseEstimator):
    """Compare two or more fitted models by a metric of their predictions for one test set.

    Each resample swaps the models' predictions within rows, and studentizes the difference of the
    metrics; for the AUC, by DeLong's standard error. The verdict is about these fitted models on
    new rows. The folds of a cross-validation are not independent rows.

    Parameters
    ----------
    metric : str or callable
        ``"roc_auc"`` takes scores, ``"log_loss"`` and ``"brier"`` probabilities, ``"accuracy"`` and
        ``"f1"`` labels, and ``"mse"`` and ``"mae"`` values. A function ``(y_true, y_pred)``, as in
        ``sklearn.metrics``, gets the jackknife, which calls it once for each distinct row.
    prepivot : {"auto", None}, default "auto"
        ``"auto"`` takes a second opinion where the data cast doubt on the test, and reports the
        larger p-value. ``None`` does not.
    value : float, optional
        For two models, the difference under the null, such as a margin; by default 0.
    reference : label, optional
        The model that is subtracted; by default the first.
    alternative, two_sided, n_resamples, max_resamples, missing, n_jobs, progress, random_state
        As in `StudentizedPermutationTest`. ``"greater"`` is a larger metric, also for a loss.

    See Also
    --------
    RepeatedMeasuresTest : For any values that each row has for each model, such as a loss.

    Notes
    -----
    For the AUC, each model's scores are ranked before they are swapped. F1 has the delta method's
    standard error, and the accuracy of two models gets McNemar's exact test. With under 50 rows in
    the rarer class, the default takes a second opinion on an AUC or F1 from Student's law, with
    that class's degrees of freedom.

    The functions of ``sklearn.metrics`` for the named metrics run as quickly as the names, if any
    two classes are 0 and 1. For any other function, the rows' parts in the metric are swapped
    instead of the predictions. A row that lacks one model's prediction is dropped for all, up to
    a tenth of the predictions. Scores where labels are needed, and a test set of one class, are
    refused.

    References
    ----------
    DeLong, DeLong and Clarke-Pearson (1988). Comparing the areas under two or more correlated
    receiver operating characteristic curves.

    Examples
    --------
    >>> import robustperm as rp
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> scores = {"radius": -X["mean radius"], "texture": -X["mean texture"]}
    >>> result = rp.ModelComparisonTest("roc_auc", random_state=0).fit(y, scores)
    >>> result.params.round(3).to_dict(), result.pvalue
    ({'radius': 0.938, 'texture': 0.776}, 0.0002)
    """

    metric: Any
    _: KW_ONLY
    prepivot: str | None = "auto"
    value: float | None = None
    reference: Any = None
    alternative: str = "two-sided"
    two_sided: str = "doubled"
    n_resamples: int | float | str = 9999
    max_resamples: int = 1_000_000
    missing: str = "auto"
    n_jobs: int | None = None
    progress: bool | str = "auto"
    random_state: Any = None

    def fit(self, y_true: Any, predictions: Any, clusters: Any = None) -> ModelComparisonResult:
        """Run the test. Neither the test nor the data are changed.

        Parameters
        ----------
        y_true : array or Series
            Each row's class or value. Of two classes the positive one is the second in sorted or
            declared order, unless the words name it, as "case" and "control" do.
        predictions : dict or DataFrame
            For each model, its prediction for each row. No model may have been trained on them.
        clusters : array, Series or DataFrame, optional
            The sets of rows that may be dependent, such as the images of one patient.

        Returns
        -------
        ModelComparisonResult
        """
        if not callable(self.metric):
            check_choice("metric", self.metric, _METRICS, ", or a function of (y_true, y_pred)")
        if self.value is not None:
            check_number("value", self.value)
        settings = Settings.of(self, check_automatic(self.prepivot))
        found = read_predictions(y_true, predictions, clusters, self.missing)
        metric = _built_in(self.metric, found) or self.metric
        if _takes_labels(metric, found):
            found.check_classes()
        name, truth, values = _values(metric, found)
        data = found.as_visits(values, name)
        layout = with_experiment(repeated_layout(data), data.experiment)._replace(member="row")
        visits = Visits(Mean, data, layout.levels, is_pooled=False)
        if truth is not None:
            swapped = metrics.auc if metric == "roc_auc" else metrics.f1
            visits = Predictions(swapped, truth, data, layout.levels)
        # Only a maximum of several differences has a direction.
        form = "wald" if self.alternative == "two-sided" or len(values) == 2 else "max_t"
        test = RepeatedMeasuresTest(form=form, value=self.value, reference=self.reference)
        (plan,) = plan_visits(test, settings, data, visits).values()
        cells = cell_table(data, *visits.by_cell.describe(Moments.VARIANCE), name)
        (fit,) = fit_plans([plan])
        more = cells, callable(metric), found.positive_class(metric)
        return ModelComparisonResult._of(fit, layout, settings.seed, *more)


def _built_in(metric: Any, found: Predicted) -> str:
    """The name of the metric that one of scikit-learn's functions is on these data, if any."""
    bare = metric.func if isinstance(metric, partial) else metric
    module = getattr(bare, "__module__", "")
    if module == "sklearn.metrics._scorer":
        raise TypeError(
            "metric is a scorer, which takes a model and its X. Pass a name such as 'roc_auc', or "
            "a function of (y_true, y_pred) such as sklearn.metrics.roc_auc_score."
        )
    function = getattr(bare, "__name__", "") * module.startswith("sklearn.metrics")
    if function in _NOT_SMOOTH:
        raise ValueError(
            f"{function} rests on one or two rows, so the jackknife cannot give its error. "
            + _FOR_MEDIANS
        )
    if bare is not metric:
        if metric.keywords.get("sample_weight") is not None:
            raise ValueError(
                "The jackknife leaves rows out, so a metric cannot keep a fixed sample_weight. "
                "For a mean loss, pass each row's losses and the weights to PairedPermutationTest."
            )
        return ""
    name = next((name for name, (_, own) in _METRICS.items() if own == function), "")
    return name if found.stands_in_for_scikit_learn(name) else ""


def _takes_labels(metric: Any, found: Predicted) -> bool:
    module = getattr(getattr(metric, "func", metric), "__module__", "")
    is_known = metric in ("accuracy", "f1") or module == "sklearn.metrics._classification"
    return is_known or (callable(metric) and holds_labels(found.truth))


def _values(metric: Any, found: Predicted) -> tuple[str, Floats | None, Floats]:
    """The metric's name, and ``values[model, row]``. Unless it is their mean, also the truth."""
    if callable(metric):
        values = np.array([_jackknifed(metric, found, model) for model in found.predictions])
        return UserFunction(metric).name or "metric", None, values
    name, (truth, predictions) = _METRICS[metric][0], found.as_numbers(metric)
    if metric in metrics.BY_ROW:
        return name, None, metrics.BY_ROW[metric](truth, predictions)
    return name, truth, metrics.own_ranks(predictions) if metric == "roc_auc" else predictions


def _jackknifed(metric: Any, found: Predicted, model: Hashable) -> Floats:
    truth, predicted = (np.array(x.tolist()) for x in (found.truth, found.predictions[model]))

    def of_rows(rows: Integers) -> float:
        where = f"on {model!r}" + " without one of its rows" * (len(rows) < len(truth))
        try:
            value = as_reals(metric(truth[rows], predicted[rows]), "metric")
        except ValueError as error:
            raise ValueError(
                f"metric failed {where}: {error}. Does it need labels, where these are scores?"
            ) from error
        if value.size != 1 or not np.isfinite(value).all():
            raise ValueError(f"metric must give one finite number, but {where} it gave {value}.")
        return value.item()

    if np.all(truth == truth[0]):
        raise ValueError(f"y_true has the single class or value {truth[0].item()!r}.")
    values = metrics.pseudovalues(of_rows, found.pair_codes(model))
    if len(np.unique(values)) <= MAX_QUANTILE_VALUES and _is_a_quantile(metric, truth, predicted):
        raise ValueError(
            "metric rests on one or two rows, as a median or a maximum does, so the jackknife "
            f"cannot give its error. {_FOR_MEDIANS} Independent samples can be compared by "
            "any function, with StudentizedPermutationTest(function, form='difference')."
        )
    return values


def _is_a_quantile(metric: Any, truth: Any, predicted: Any) -> bool:
    if predicted.dtype.kind not in "iuf":
        return False
    rows = np.arange(0, len(truth), len(truth) // _MOST_PROBED + 1)
    sample = np.column_stack([rows, predicted[rows]]).astype(float)

    def estimates(samples: Floats) -> Floats:
        return np.array([[metric(truth[x[:, 0].round().astype(int)], x[:, 1]) for x in samples]])

    try:
        return is_quantile_like(estimates, sample)
    except (ValueError, TypeError):  # A metric of labels refuses predictions that were moved.
        return False
