"""The data of a statsmodels OLS model or result."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustperm.design.frames.containers import as_column
from robustperm.design.frames.responses import join_columns
from robustperm.design.model import Regressors, Response

_SERIAL = ("hac", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum")


def is_statsmodels(given: Any) -> bool:
    return any(kind.__module__.startswith("statsmodels.") for kind in type(given).__mro__)


class Fitted(NamedTuple):
    response: Response
    regressors: Regressors
    clusters: Any  # Those of cov_type="cluster", or None.
    data: Any  # statsmodels' own record of what it was given.

    def column(self, given: Any, argument: str) -> Any:
        """``strata`` or ``clusters``, in the rows that statsmodels kept."""
        frame, index = getattr(self.data, "frame", None), self.data.row_labels
        if isinstance(given, str | list) and isinstance(frame, pd.DataFrame):
            names = [given] if isinstance(given, str) else given
            if all(isinstance(name, str) and name in frame for name in names):
                given = frame[names]
        if isinstance(given, str):
            raise ValueError(f"{argument}={given!r} is no column of the model's data.")
        if isinstance(given, pd.Series | pd.DataFrame) and index is not None:
            if given.index.is_unique and index.isin(given.index).all():
                return given.loc[index]
            if len(given) == len(index) and not given.index.equals(index):
                raise ValueError(
                    f"The index of {argument} does not match the model's rows. Give them one "
                    "index, or pass .to_numpy() to go by position."
                )
        dropped = getattr(self.data, "missing_row_idx", None) or []
        if given is None or len(given) != len(self.response) + len(dropped) or not dropped:
            return given
        kept = np.delete(np.arange(len(given)), dropped)
        return given.iloc[kept] if hasattr(given, "iloc") else as_column(given, argument)[kept]


def read_fitted(given: Any) -> Fitted:
    from statsmodels.regression.linear_model import OLS, OLSResults

    model, results = getattr(given, "model", given), getattr(given, "_results", given)
    if not isinstance(model, OLS):
        raise TypeError(
            f"Only ordinary least squares can be tested, and this statsmodels model is a "
            f"{type(model).__name__}. Weighted and non-linear models are not supported; fit "
            "it with OLS, whose test here already allows for unequal spreads."
        )
    is_plain = isinstance(results, OLSResults) and not getattr(results, "regularized", False)
    if results is not model and not is_plain:
        raise TypeError(
            "Only a plain OLS fit can be tested. Regularized fits cannot, nor refits of the terms "
            f"that they chose; got {type(results).__name__}."
        )
    if getattr(model, "offset", None) is not None:
        raise ValueError("The OLS model has an offset. Subtract it from the response instead.")
    if model.exog is None or np.ndim(model.endog) != 1:
        raise ValueError("The OLS model must hold its data, with one response and some regressors.")
    x = join_columns(list(zip(model.exog_names, model.exog.T, strict=True)), "regressor")
    regressors = Regressors(x.values, x.names, _terms(model))
    response = join_columns([(model.endog_names, model.endog)])
    return Fitted(response, regressors, _clusters(results), model.data)


def _terms(model: Any) -> dict[Any, slice]:
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if spec is not None and list(spec.column_names) == list(model.exog_names):
        slices = getattr(spec, "term_name_slices", None) or spec.term_slices
        return {str(term): own for term, own in slices.items() if term not in ("Intercept", "1")}
    varies = ~(np.ptp(model.exog, axis=0) == 0)
    return {name: slice(i, i + 1) for i, name in enumerate(model.exog_names) if varies[i]}


def _clusters(results: Any) -> Any:
    """Errors that the fit took to be dependent must not be treated as independent here."""
    kind = getattr(results, "cov_type", "").lower()
    groups = results.cov_kwds["groups"] if kind == "cluster" else None
    is_two_way = groups is not None and np.size(groups) > len(results.model.endog)
    if kind in _SERIAL or is_two_way:
        raise ValueError(
            f"The model was fitted with cov_type={results.cov_type!r}, for serial or two-way "
            "dependence. This test needs independent rows, or one kind of independent clusters."
        )
    return None if groups is None else np.ravel(groups)
