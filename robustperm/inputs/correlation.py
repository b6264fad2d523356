"""Read the arguments of a correlation's ``fit`` into two variables and their covariates."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats, Integers
from robustperm.inputs.columns import VARIABLE, Anchor, with_exact_values
from robustperm.inputs.design import Response
from robustperm.inputs.groups import formula_frame
from robustperm.inputs.keywords import Keywords, read_experiment
from robustperm.inputs.missing import select_observations
from robustperm.inputs.responses import join_columns, read_response

_RIGHT_CALLS = "Call fit(x, y) or fit('y ~ x', df), with any others as covariates=."


@dataclass(frozen=True)
class Bivariate:
    """The complete observations of x and y, sorted by y and then by the covariates.

    ``rows`` holds their positions in the input. Shape of ``covariates``: (column, observation).
    """

    x: Response
    y: Response
    covariates: Floats
    covariate_names: tuple[Hashable, ...]
    rows: Integers
    n_dropped: int

    @classmethod
    def of(
        cls, x: Response, y: Response, covariates: Response | None, rows: Integers
    ) -> "Bivariate":
        """Select and sort ``rows``. Observations that differ only in x keep their order."""
        z = Response(np.empty((0, len(y))), ()) if covariates is None else covariates
        rows = rows[np.lexsort((*z.values[:, rows], y.values[0, rows]))]
        names = tuple(dict.fromkeys(z.names))
        return cls(x.at(rows), y.at(rows), z.values[:, rows], names, rows, len(y) - len(rows))


def read_bivariate(x: Any, y: Any, data: Any, missing: str, covariates: Any) -> Bivariate:
    """Read ``fit(x, y)`` or ``fit("y ~ x", df)``, and drop or refuse incomplete observations."""
    if isinstance(x, str):
        second, first = read_two_sides(x, formula_frame(y, data))
    elif y is None or data is not None:
        raise TypeError(f"y must be given with arrays, and data= with a formula. {_RIGHT_CALLS}")
    else:
        first = read_response(x, "x", VARIABLE)
        second = read_response(y, "y", VARIABLE, Anchor("x", len(first), x))
    first = check_one_variable(first)
    second = check_one_variable(second)
    keywords = Keywords(covariates=covariates)
    experiment = read_experiment(keywords, x, y, data, len(first), is_a_model=True)
    rows = select_observations(
        missing, first.missing_masks(), second.missing_masks(), experiment
    ).rows
    # Sorting by x first breaks the remaining ties, so that the input's order is irrelevant.
    return Bivariate.of(first, second, experiment.covariates, rows[first.values[0, rows].argsort()])


def check_one_variable(given: Response) -> Response:
    """Refuse several columns, and shift very large integers so that float64 keeps their digits."""
    if len(given.names) > 1:
        raise ValueError(
            f"A correlation is between two columns, but one side has {listing(given.names)}. "
            f"{_RIGHT_CALLS} For each of many, use FeaturewiseTest(CorrelationTest())."
        )
    return with_exact_values(given, is_shift_invariant=True)[0]


def read_two_sides(formula: str, data: Any) -> tuple[Response, Response]:
    """Return the numeric columns on the left and on the right of a formula with one term."""
    # patsy is slow to import.
    from robustperm.inputs.formula_parsing import evaluate_formula

    left, right, terms, after_bar = evaluate_formula(formula, data, are_numbers=True)
    if after_bar or len(terms) > 1:
        raise ValueError(f"A correlation's formula has one term; got {formula!r}. {_RIGHT_CALLS}")
    return join_columns(left, VARIABLE), join_columns(right, VARIABLE)
