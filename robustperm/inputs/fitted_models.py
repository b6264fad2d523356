"""The data of a statsmodels linear or generalized linear model, or of its result."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustperm.exceptions import InputError, _collecting
from robustperm.inputs.columns import (
    FACTOR,
    OFFSET,
    PREDICTOR,
    REGRESSOR,
    NamedColumns,
    read_column,
)
from robustperm.inputs.containers import as_column, column_names, first_indexed, is_frame
from robustperm.inputs.design import Grouping, Regressors, Response
from robustperm.inputs.formula_variables import Columns
from robustperm.inputs.glm_families import Distribution
from robustperm.inputs.keywords import Keywords
from robustperm.inputs.level_order import check_order
from robustperm.inputs.model_matrix import read_model
from robustperm.inputs.responses import join_columns

_INDEPENDENT = ("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3")
_CLUSTERED = ("cluster", "cluster-crv3", "cluster-jk")
_MODELS = ("OLS", "WLS", "GLM", "Logit", "Probit", "Poisson")
# statsmodels also stores these keywords on the models that ignore them.
_OFFSETS = {
    "GLM": ("exposure", "offset"),
    "Poisson": ("exposure", "offset"),
    "Logit": ("offset",),
    "Probit": ("offset",),
}


def is_statsmodels(given: Any) -> bool:
    return any(kind.__module__.startswith("statsmodels.") for kind in type(given).__mro__)


class Fitted(NamedTuple):
    response: Response
    regressors: Regressors
    keywords: Keywords  # Its weights, and the clusters of cov_type="cluster".
    distribution: Distribution | None
    offset: Response | None
    model: Any

    @property
    def dropped(self) -> list[int]:
        return getattr(self.model.data, "missing_row_idx", None) or []

    def column(self, given: Any, argument: str) -> Any:
        """A keyword such as ``strata``, in the rows that statsmodels kept."""
        frame = getattr(self.model.data, "frame", None)
        if given is None:
            return None
        if is_frame(frame) or isinstance(frame, Mapping):
            columns = Columns(frame, str(self.model.formula))
            names = [given] if isinstance(given, str) else given
            is_named = isinstance(names, list) and all(
                isinstance(x, str) and x in columns for x in names
            )
            if is_named:
                given = {name: columns[name] for name in names}
            if (is_named or first_indexed(given) is not None) and not self._still_has(columns):
                raise ValueError(
                    f"The model's data no longer give its rows, so {argument} cannot be matched to "
                    "them. Were they sorted or changed since? Fit the model again, or pass "
                    f"{argument} as an array in the order in which it was fitted."
                )
        if isinstance(given, str):
            raise ValueError(f"{argument}={given!r} is no column of the model's data.")
        if isinstance(given, Mapping):
            return {name: self._kept(own, argument) for name, own in given.items()}
        return self._kept(given, argument)

    def _still_has(self, columns: Columns) -> bool:
        """statsmodels keeps the user's frame, not a copy of it."""
        labels = columns[next(iter(columns))] if columns.anchor is None else columns.anchor
        rows = np.asarray(self._kept(pd.Series(range(len(labels)), labels.index), "the data"))
        theirs = np.vstack([np.ones(len(self.response)), self.regressors.values]).T
        # The regressors may call a function that is out of sight here.
        response, _, right = str(self.model.formula).partition("~")
        if np.any(getattr(self.model, "n_trials", 1) != 1):  # Successes and failures.
            successes, failures = self.model.endog_names
            response = f"I(({successes}) / ({successes} + {failures}))"
        for formula in (f"{response} ~ {right}", f"{response} ~ 1"):
            try:
                with _collecting():
                    y, right_side = read_model(formula, self.model.data.frame, self.distribution)
                x = right_side.at(rows).values.T
            except (ValueError, TypeError):
                continue
            if len(x) != len(theirs):
                return False
            scaled = theirs / np.abs(theirs).max(axis=0).clip(1e-300)
            left = x - scaled @ np.linalg.lstsq(scaled, x)[0]
            fitted = self.response.values
            is_same = np.allclose(y.values[:, rows], fitted, 0, 1e-5 * np.ptp(fitted))
            # Of two labels, statsmodels takes the first for the event.
            is_same |= self.distribution is not None and np.array_equal(
                y.values[:, rows], 1 - fitted
            )
            return is_same and bool((np.abs(left) <= 1e-5 * np.abs(x).max(axis=0)).all())
        return False

    def _kept(self, given: Any, argument: str) -> Any:
        index, dropped = self.model.data.row_labels, self.dropped
        if isinstance(given, pd.Series | pd.DataFrame) and index is not None:
            if given.index.is_unique and index.isin(given.index).all():
                return given.loc[index]
            if len(given) == len(index) and not given.index.equals(index):
                raise ValueError(
                    f"The index of {argument} does not match the model's rows. Give them one "
                    "index, or if they are in one order already, pass .to_numpy()."
                )
        if len(given) != len(self.response) + len(dropped) or not dropped:
            return given
        kept = np.delete(np.arange(len(given)), dropped)
        return given.iloc[kept] if hasattr(given, "iloc") else as_column(given, argument)[kept]


def read_fitted(given: Any) -> Fitted:
    model, results = getattr(given, "model", given), getattr(given, "_results", given)
    own = (x.__name__ for x in type(model).__mro__ if x.__module__.startswith("statsmodels."))
    if (kind := next(own, "")) not in _MODELS:
        raise TypeError(
            f"Only {', '.join(_MODELS)} models can be tested, and this statsmodels model is a "
            f"{type(model).__name__}. It has no test here, and those would estimate other "
            "coefficients."
        )
    is_penalized = type(results).__name__.startswith(("Regularized", "L1"))
    if is_penalized or getattr(results, "regularized", False) or hasattr(results, "constraints"):
        raise TypeError(
            "Only a plain fit can be tested. Regularized and constrained fits cannot, nor refits "
            f"of the terms that they chose; got {type(results).__name__}."
        )
    if model.exog is None or np.ndim(model.endog) != 1:
        raise ValueError("The model must hold its data, with one response and some regressors.")
    x = join_columns(list(zip(model.exog_names, model.exog.T, strict=True)), PREDICTOR)
    terms = _terms(model)
    _check_factors(model, terms)
    regressors = Regressors(x.values, x.names, terms, _lone_levels(model, terms))
    name = model.endog_names  # Of successes and failures, the first is modelled.
    response = join_columns([(name[0] if isinstance(name, list) else name, model.endog)])
    # statsmodels keeps the exposure's logarithm.
    known: NamedColumns = [(part, getattr(model, part, None)) for part in _OFFSETS.get(kind, ())]
    known = [(part, own + np.zeros(len(response))) for part, own in known if own is not None]
    keywords = Keywords(clusters=_clusters(results), **_weights(model, kind))
    offset = join_columns(known, OFFSET) if known else None
    return Fitted(response, regressors, keywords, _distribution(model, kind), offset, model)


def _distribution(model: Any, kind: str) -> Distribution | None:
    if kind in ("OLS", "WLS"):
        return None
    from statsmodels.genmod.families import Binomial, Poisson, links

    if kind == "GLM":
        return Distribution.of(model.family)
    return Distribution(Poisson() if kind == "Poisson" else Binomial(getattr(links, kind)()))


def _weights(model: Any, kind: str) -> dict[str, Any]:
    """A binomial row's trials weight its proportion."""
    found = {"weights": model.weights} if kind == "WLS" else {}
    if kind == "GLM":
        found = {"weights": model.var_weights * model.n_trials, "freq_weights": model.freq_weights}
    return {argument: own for argument, own in found.items() if np.any(own != 1)}


def _terms(model: Any) -> dict[Any, slice]:
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if spec is not None and list(spec.column_names) == list(model.exog_names):
        slices = getattr(spec, "term_name_slices", None) or spec.term_slices
        return {str(term): own for term, own in slices.items() if term not in ("Intercept", "1")}
    varies = ~(np.ptp(model.exog, axis=0) == 0)
    return {name: slice(i, i + 1) for i, name in enumerate(model.exog_names) if varies[i]}


def _check_factors(model: Any, terms: dict[Any, slice]) -> None:
    """statsmodels takes any text for categories, just as it is spelled."""
    frame: Any = getattr(model.data, "frame", None)
    for factor in {factor for term in terms for factor in str(term).split(":")}:
        match = re.fullmatch(r"(\w+)|C\((\w+)(,.*)?\)", factor)
        if not (
            match and is_frame(frame) and (name := match[1] or match[2]) in column_names(frame)
        ):
            continue
        column = as_column(frame[name], name)
        if pd.api.types.infer_dtype(column) != "string" or "levels" in factor:
            continue
        labels = read_column(column, FACTOR if match[2] else REGRESSOR, name)
        assert isinstance(labels, Grouping)
        if len(labels.levels) < pd.Series(column).nunique():
            raise InputError(
                f"The model takes labels of {name!r} that differ only in spaces or in how an "
                "accent is stored for different levels. Pass the formula and the data, or clean "
                "them, as with .str.strip(), and fit it again."
            )
        if "Poly" in factor:
            check_order("poly", read_column(pd.Categorical(column), FACTOR, name))


def _lone_levels(model: Any, terms: dict[Any, slice]) -> dict[Any, str]:
    """For each factor that is coded by indicators, a level that has one observation."""
    counts = np.ones(len(model.exog)) * getattr(model, "freq_weights", 1)
    lone: dict[Any, str] = {}
    for term, place in terms.items():
        x, names = model.exog[:, place], model.exog_names[place]
        is_factor = all(name.startswith(f"{term}[") and "True]" not in name for name in names)
        if is_factor and np.isin(x, (0, 1)).all():
            sizes = dict(zip(map(repr, names), counts @ x, strict=True))
            sizes[f"that is the reference of {term!r}"] = counts @ ~x.any(axis=1)
            if singles := [name for name, size in sizes.items() if size == 1]:
                lone[term] = singles[0]
    return lone


def _clusters(results: Any) -> Any:
    """Errors that the fit took to be dependent must not be treated as independent here."""
    kind = getattr(results, "cov_type", "nonrobust")
    if kind.lower() in _INDEPENDENT:
        return None
    groups = results.cov_kwds["groups"] if kind.lower() in _CLUSTERED else None
    if groups is None or np.size(groups) > len(results.model.endog):
        raise ValueError(
            f"The model was fitted with cov_type={kind!r}, as for serial or two-way dependence. "
            "This test needs independent rows, or one kind of independent clusters."
        )
    return np.ravel(groups)
