"""The truth and several models' predictions, checked against what a metric needs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.exceptions import InputError
from robustperm.inputs.columns import (
    CLASS,
    PREDICTION,
    Anchor,
    Role,
    holds_labels,
    named_columns,
    read_column,
)
from robustperm.inputs.containers import first_indexed, is_frame
from robustperm.inputs.design import Experiment, Grouping
from robustperm.inputs.keywords import Keywords, read_experiment
from robustperm.inputs.labels import are_numbers, folded
from robustperm.inputs.level_order import event_of
from robustperm.inputs.missing import select_observations
from robustperm.inputs.repeated import Options, Repeated, read_repeated
from robustperm.inputs.responses import join_columns
from robustperm.inputs.subjects import check_clusters

_OF_TWO_CLASSES = ("roc_auc", "f1", "log_loss", "brier")
_TRUTH = replace(PREDICTION, noun="column")
_FROM_SCORES = "Turn scores into labels, as with scores > 0.5, or compare them by metric='roc_auc'."


@dataclass(frozen=True)
class Predicted:
    """The complete rows, as the user gave them."""

    truth: Any
    predictions: dict[Hashable, Any]
    experiment: Experiment
    n_dropped: int

    @cached_property
    def _sorted_classes(self) -> Grouping:
        return read_column(self.truth, CLASS, "y_true")

    @cached_property
    def _classes(self) -> Grouping:
        """Of two, the positive one comes second."""
        classes = self._sorted_classes
        if len(classes.levels) == 2 and event_of(classes) == 0:
            return replace(classes, codes=1 - classes.codes, levels=classes.levels[::-1])
        return classes

    def as_numbers(self, metric: str) -> tuple[Floats, Floats]:
        """The truth and ``predictions[model, row]``. Of two classes, the positive one is 1."""
        if metric in ("mse", "mae"):
            return read_column(self.truth, _TRUTH, "y_true").values[0], self._scores()
        classes = self._classes
        if len(classes.levels) == 1:
            raise ValueError(
                f"y_true has the single class {classes.levels[0]!r}, so {metric} cannot compare "
                "classifiers. The test set needs rows of another class too."
            )
        if metric in _OF_TWO_CLASSES and len(classes.levels) > 2:
            raise ValueError(
                f"metric={metric!r} needs two classes, but y_true has "
                f"{listing(classes.levels, 5)}. For more, use 'accuracy', or a function such as "
                "partial(f1_score, average='macro'). For measurements, use 'mse' or 'mae'."
            )
        if metric in ("log_loss", "brier") and any(_is_a_fraction(x) for x in classes.levels):
            raise ValueError(
                f"metric={metric!r} needs each row's class, but y_true holds "
                f"{listing(classes.levels)}. To compare with probabilities, use 'mse'."
            )
        truth = classes.codes.astype(float)
        if metric in ("accuracy", "f1"):
            return truth, self._labels(metric)
        scores = self._scores()
        for name, own in zip(self.predictions, scores, strict=True):
            if metric != "roc_auc" and not 0 <= own.min() <= own.max() <= 1:
                raise ValueError(
                    f"metric={metric!r} needs probabilities, but those of {name!r} run from "
                    f"{own.min():g} to {own.max():g}. Pass predict_proba(X)[:, 1]."
                )
        if not (classes.is_ordered or are_numbers(classes.levels)):
            _refuse_reversed(truth, scores, classes.levels)
        return truth, scores

    def positive_class(self, metric: Any) -> tuple[Hashable, ...]:
        """The one that a named metric takes, unless it is plainly 1 or True."""
        levels = self._classes.levels if metric in _OF_TWO_CLASSES else (0, 1)
        return () if levels == (0, 1) else levels[1:]

    def stands_in_for_scikit_learn(self, metric: str) -> bool:
        """Whether the named metric takes the place of scikit-learn's function for it.

        That F1 takes 1 as positive, also beside 2, and ignores a declared order. Where the words
        name the positive class, as "case" and "control" do, it would take the other one.
        """
        if metric not in _OF_TWO_CLASSES:
            return True
        levels = self._sorted_classes.levels
        return levels == (0, 1) or levels != self._classes.levels

    def _scores(self) -> Floats:
        return join_columns(list(self.predictions.items()), PREDICTION).values

    def _labels(self, metric: str) -> Floats:
        """Among many classes, a model may name one that the test set lacks."""
        classes, encoded = self._classes, []
        codes = {label: code for code, label in enumerate(classes.levels)}
        for name, column in self.predictions.items():
            predicted = read_column(column, CLASS, name)
            strays = [label for label in predicted.levels if label not in codes]
            is_score = any(map(_is_a_fraction, strays))
            if is_score or len(strays) == len(predicted.levels) or (strays and len(codes) == 2):
                raise ValueError(
                    f"metric={metric!r} needs labels, but {name!r} holds {listing(strays, 3)}, "
                    f"where y_true has {listing(classes.levels, 5)}. Code the classes alike. "
                    + _FROM_SCORES
                )
            recoded = np.array([codes.get(label, -1.0) for label in predicted.levels])
            encoded.append(recoded[predicted.codes])
        return np.array(encoded, float)

    def check_classes(self) -> None:
        """Refuse predicted labels that are spelled or numbered otherwise than the true ones."""
        if not (holds_labels(self.truth) or are_whole_numbers(self.truth)):
            return
        for name, column in self.predictions.items():
            if holds_labels(column) or are_whole_numbers(column):
                _check_same_coding(self._classes, read_column(column, CLASS, name))

    def kinds(self, name: Hashable) -> Any:
        """A number for each distinct pair of the truth and this model's prediction."""
        first, second = (
            pd.factorize(x, sort=True)[0] for x in (self.truth, self.predictions[name])
        )
        return first * len(first) + second

    def as_visits(self, values: Floats, response: str) -> Repeated:
        """Repeated measures of ``values[model, row]``."""
        names = pd.Index(list(self.predictions), name="model", tupleize_cols=False)
        found = read_repeated(pd.DataFrame(values.T, columns=names), None, None, Options("raise"))
        return replace(
            found, responses=(response,), experiment=self.experiment, n_dropped=self.n_dropped
        )


def _refuse_reversed(truth: Floats, scores: Floats, classes: tuple[Hashable, ...]) -> None:
    """If every model ranks the classes the wrong way round, its scores are for the other class."""
    from scipy.stats import rankdata

    m, n = truth.sum(), len(truth) - truth.sum()
    z = (rankdata(scores, axis=1) @ truth - m * (m + n + 1) / 2) / np.sqrt(m * n * (m + n + 1) / 12)
    if z.max() < 0 and z.min() < -3:
        raise InputError(
            f"{classes[1]!r} was taken as the positive class, but every model gives it the lower "
            f"scores, so they seem to be those of {classes[0]!r}. Say which class they are for, "
            f"as in fit(y_true == {classes[0]!r}, predictions)."
        )


def _is_a_fraction(label: Hashable) -> bool:
    return isinstance(label, float) and not label.is_integer()


def are_whole_numbers(column: Any) -> bool:
    return column.dtype.kind in "iuf" and bool((np.asarray(column, float) % 1 == 0).all())


def _check_same_coding(truth: Grouping, predicted: Grouping) -> None:
    """A model may name a class that the test set lacks, but hardly in place of one that it has."""
    known = {*truth.levels, *truth.categories}
    counts = {
        x: n for x, n in zip(predicted.levels, predicted.counts, strict=True) if x not in known
    }
    unpredicted = set(truth.levels) - set(predicted.levels)
    if not counts or len(counts) == len(predicted.levels):
        return
    is_respelled = bool({*map(folded, counts)} & {*map(folded, truth.levels)})
    is_replaced = max(counts.values()) >= max(5, len(truth) / 10)
    if are_numbers(truth.levels) and are_numbers(predicted.levels):
        guesses, actual = (np.array(x.levels, float)[x.codes] for x in (predicted, truth))
        errors = guesses - actual
        is_replaced |= max(np.sum(errors == 1), np.sum(errors == -1)) > 2 * np.sum(errors == 0) + 2
    if is_respelled or (unpredicted and is_replaced):
        raise InputError(
            f"The classes do not match: {predicted.name!r} holds {listing(counts, 5)}, where "
            f"y_true has {listing(truth.levels, 5)}. Spell and number the labels alike. If the "
            "test set merely lacks those classes, make y_true a Categorical that lists them."
        )


def _as_given(column: Any, name: Hashable, noun: str) -> pd.Series:
    """A metric decides whether numbers are labels. Text is always, so it is cleaned here."""
    if pd.api.types.infer_dtype(column) != "string":
        return pd.Series(column)
    labels = CLASS.convert(column, name, noun)
    return pd.Series(np.array([*labels.levels, None], object)[labels.codes], dtype=object)


def read_predictions(y_true: Any, predictions: Any, clusters: Any, missing: str) -> Predicted:
    if not (is_frame(predictions) or isinstance(predictions, Mapping)):
        raise TypeError(
            "predictions must be a dict or a frame with an entry for each model, as in "
            f"{{'old': old_scores, 'new': new_scores}}; got {type(predictions).__name__}."
        )
    named = named_columns(predictions, "model")
    if len(dict(named)) < max(len(named), 2):
        raise ValueError(
            f"predictions needs two or more models with distinct names; got {listing(dict(named))}."
        )
    for name, column in named:
        if column.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"{name!r} must have one prediction for each row; got the shape {column.shape}. "
                "Of predict_proba, pass [:, 1]."
            )
    truth, indexed = (
        read_column(y_true, Role("column", _as_given), "y_true"),
        first_indexed(y_true, predictions),
    )
    anchor = Anchor("y_true", len(truth), indexed, "Each model needs one prediction for each row.")
    by_model = {
        name: read_column(x, Role("prediction", _as_given), name, anchor) for name, x in named
    }
    experiment = read_experiment(Keywords(clusters=clusters), indexed, None, None, len(truth))
    selection = select_observations(
        missing,
        [(name, column.isna().to_numpy()) for name, column in by_model.items()],
        [("y_true", truth.isna().to_numpy())],
        experiment,
    )
    rows = selection.rows
    if len(rows) < 2:
        raise ValueError(f"At least 2 complete rows are needed; got {len(rows)}.")
    check_clusters((experiment := experiment.at(rows)).clusters)
    by_model = {name: column.iloc[rows] for name, column in by_model.items()}
    return Predicted(truth.iloc[rows], by_model, experiment, selection.n_dropped)
