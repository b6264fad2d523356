"""The arguments of a regression's ``fit`` become a response and independent regressors."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats, Integers
from robustperm.inputs.columns import Anchor, named_columns, with_exact_values
from robustperm.inputs.containers import align, first_indexed, is_frame
from robustperm.inputs.correlation import read_two_sides
from robustperm.inputs.design import Absent, Experiment, Grouping, Regressors, Response
from robustperm.inputs.fitted_models import is_statsmodels, read_fitted
from robustperm.inputs.glm_families import Distribution, read_outcome
from robustperm.inputs.groups import the_frame
from robustperm.inputs.keywords import Keywords, read_experiment
from robustperm.inputs.missing import report_missing, select_observations
from robustperm.inputs.model_matrix import (
    RightSide,
    Variable,
    check_n_coefficients,
    read_model,
)
from robustperm.inputs.offsets import Offsets, read_offsets
from robustperm.inputs.responses import refuse_ordinal, response_columns
from robustperm.inputs.weights import repeated_rows

_ALIASED = 1e-10  # The share of a column's length that the earlier ones leave.
_RIGHT_CALLS = "Call fit('y ~ x + z', df), fit(y, X) or fit(statsmodels_result)."


@dataclass(frozen=True)
class Regression:
    """Complete rows, sorted by cluster, stratum and value. ``rows`` are their given places."""

    response: Response
    regressors: Regressors
    strata: Grouping | None
    clusters: Grouping | None
    rows: Integers
    n_dropped: int
    distribution: Distribution | None = None
    offset: Response | None = None
    weights: Floats | None = None  # Unequal sampling weights, with a mean of 1.

    @property
    def stratum_codes(self) -> Integers | None:
        return None if self.strata is None else np.unique(self.strata.codes, return_inverse=True)[1]

    @property
    def cluster_starts(self) -> Integers | None:
        if self.clusters is None:
            return None
        return np.flatnonzero(np.diff(self.clusters.codes, prepend=-1))


class Model(NamedTuple):
    """All but the response, in every row. Arrays get an intercept unless they span one."""

    right_side: "RightSide | Regressors | _Columns"
    experiment: Experiment
    adds_intercept: bool = False
    distribution: Distribution | None = None
    offset: Response | None = None

    def absent(self) -> Absent:
        """In the regressors and offsets."""
        return [*self.right_side.absent(), *([] if self.offset is None else self.offset.absent())]

    def of(self, response: Response, rows: Integers) -> Regression:
        """Rows that are alike in all but their response are sorted by it, or else stay in order."""
        refuse_ordinal(response)
        counts = self.experiment.counts(len(response))
        n_dropped = int(counts.sum() - counts[rows].sum())
        if (counts != 1).any():
            rows = rows[repeated_rows(counts[rows], "In a regression")]
        if len(rows) < 2:
            raise ValueError(f"At least 2 complete rows are needed; got {len(rows)}.")
        if self.distribution is not None:
            self.distribution.check(response.values[0, rows], response.names[0])
            if self.experiment.frequencies is not None:
                self.distribution.check_repeatable(response.values[0, rows], response.names[0])
        x, own = self.right_side.at(rows), self.experiment.at(rows).without_equal_weights()
        if own.covariates is not None:
            x = x.adjusted_for(own.covariates)
        if own.strata is not None:
            x = x.without_intercept()
        elif self.adds_intercept and not _spans_a_constant(x.values):
            x = x.with_intercept()
        if own.covariates is not None and self.distribution is not None:
            x = _independent(x)
        if not x.names:
            raise ValueError("The model has no regressors besides the strata.")
        labels = [part.codes for part in (own.strata, own.clusters) if part is not None]
        offset = None if self.offset is None else self.offset.at(rows)
        others = [key for part in (own.weights, offset) if part is not None for key in part.values]
        order = _sorted_by([*labels[::-1], *x.values, *others])
        own, x, rows = own.at(order), x.at(order), rows[order]
        found = Regression(
            response.at(rows),
            x,
            own.strata,
            own.clusters,
            rows,
            n_dropped,
            self.distribution,
            None if offset is None else offset.at(order),
            None if own.weights is None else own.weights.values[0] / own.weights.values.mean(),
        )
        _check_rank(x, found.stratum_codes)
        return found


def _sorted_by(keys: list[Any]) -> Integers:
    """Stable, by the first key first. The keys after one without ties change nothing."""
    for count, key in enumerate(keys, 1):
        if (np.diff(np.sort(key)) > 0).all():
            return np.lexsort(keys[:count][::-1])
    return np.lexsort(keys[::-1])


def read_regression(
    y: Any,
    x: Any,
    data: Any,
    missing: str,
    keywords: Keywords,
    distribution: Distribution | None,
    offsets: Offsets,
) -> Regression:
    n_lost = 0
    if is_statsmodels(y):
        if any(given is not None for given in (x, data, *offsets)):
            raise TypeError(
                f"A statsmodels model brings its own data, exposure and offset. {_RIGHT_CALLS}"
            )
        response, model, n_lost = _read_statsmodels(y, keywords, distribution)
    else:
        if isinstance(y, str):
            response, model = read_formula_model(y, x, data, keywords, distribution)
        else:
            response = read_outcome(response_columns(y), distribution)
            model = read_array_model(y, x, data, len(response), keywords)
        offset = read_offsets(offsets, distribution, y, x, data, len(response))
        model = model._replace(distribution=distribution, offset=offset)
    if len(response.names) > 1:
        raise ValueError(
            f"A regression has one response; got {listing(response.names)}. For each of many, use "
            f"FeaturewiseTest(RegressionPermutationTest()). {_RIGHT_CALLS}"
        )
    response = with_exact_values(response, may_move=False)[0]
    rows = select_observations(missing, response.absent(), model.absent(), model.experiment).rows
    if n_lost:
        total = len(response) + n_lost
        report_missing(f"{n_lost} of {total} rows of the model's data have missing values", missing)
    found = model.of(response, rows[response.values[0, rows].argsort()])
    return replace(found, n_dropped=found.n_dropped + n_lost)


def read_target_model(
    y: Any, target: Any, data: Any, keywords: Keywords, distribution: Distribution
) -> tuple[Any, Response, Model]:
    """Columns that are tested as regressors, the response, and the model that they each join."""
    if isinstance(y, str):
        columns, response = read_two_sides(y, the_frame(target, data))
    elif target is None or data is not None:
        raise TypeError("Call fit(X, y) with arrays, or fit('x1 + x2 ~ y', df).")
    else:
        columns, target = y, align(target, y, ("X", "y"))
        response = read_outcome(response_columns(target), distribution)
    if len(response.names) > 1:
        raise ValueError(
            "With a family, each column is a regressor and the second argument is the one "
            f"response; got {listing(response.names)}. Pass other regressors as covariates=."
        )
    experiment = read_experiment(keywords, y, target, data, len(response))
    intercept = Regressors(np.ones((1, len(response))), ("Intercept",), {})
    return columns, response, Model(intercept, experiment, distribution=distribution)


def read_formula_model(
    formula: str, x: Any, data: Any, keywords: Keywords, distribution: Distribution | None = None
) -> tuple[Response, Model]:
    response, right_side = read_model(formula, the_frame(x, data), distribution)
    experiment = read_experiment(keywords, formula, x, data, len(response), is_a_model=True)
    return response, Model(right_side, experiment)


def read_array_model(y: Any, x: Any, data: Any, n_rows: int, keywords: Keywords) -> Model:
    if data is not None or x is None:
        raise TypeError(f"X must be given with arrays, and data= with a formula. {_RIGHT_CALLS}")
    columns = named_columns(x, "x")
    if not columns:
        raise ValueError("X has no columns.")
    check_n_coefficients(len(columns), "X")
    if len({name for name, _ in columns}) < len(columns):
        raise ValueError(
            f"The columns of X must have distinct names; got {listing(dict(columns))}."
        )
    anchor = Anchor("y", n_rows, first_indexed(y, x), "X must have a row for each observation.")
    variables = {name: Variable.of(column, name, anchor) for name, column in columns}
    if not (is_frame(x) or isinstance(x, Mapping) or getattr(x, "name", None)):
        variables = _named_as_in_statsmodels(list(variables.values()))
    experiment = read_experiment(keywords, y, x, None, n_rows, is_a_model=True)
    return Model(_Columns(variables), experiment, adds_intercept=True)


def _named_as_in_statsmodels(variables: list[Variable]) -> dict[Hashable, Variable]:
    named: dict[Hashable, Variable] = {}
    for each in variables:
        is_constant = isinstance(each.values, Response) and np.all(each.values.values == 1)
        is_first_constant = is_constant and "const" not in named
        named["const" if is_first_constant else f"x{len(named) + ('const' not in named)}"] = each
    return named


class _Columns(NamedTuple):
    """The columns of X. Each is a term. Labels get an indicator for each level but the first."""

    variables: dict[Hashable, Variable]

    def absent(self) -> Absent:
        return [(name, x.values.absent()[0][1]) for name, x in self.variables.items()]

    def at(self, rows: Integers) -> Regressors:
        parts, names, terms, lone_levels = [], list[Hashable](), {}, {}
        for name, variable in self.variables.items():
            start = len(names)
            if isinstance(variable.values, Grouping):
                labels = variable.labels(rows, name)
                parts.append(labels.codes == np.arange(1, len(labels.categories))[:, None])
                names += [f"{name}[T.{level}]" for level in labels.categories[1:]]
                if (level := variable.lone_level(rows)) is not None:
                    lone_levels[name] = f"{level!r} of {name!r}"
            else:
                parts.append(variable.values.values[:, rows])
                names.append(name)
            check_n_coefficients(len(names), "X")
            if np.ptp(parts[-1].astype(float)) or not parts[-1].any():  # Else it is the intercept.
                terms[name] = slice(start, len(names))
        spelling = "an ordered Categorical that starts with {level}"
        unclear = {name: x.unclear_reference(spelling) for name, x in self.variables.items()}
        return Regressors(np.vstack(parts, dtype=float), tuple(names), terms, lone_levels, unclear)


def _read_statsmodels(
    given: Any, keywords: Keywords, distribution: Distribution | None
) -> tuple[Response, Model, int]:
    fitted = read_fitted(given)
    found = fitted.distribution
    if distribution is not None and (found is None or found.settings != distribution.settings):
        raise ValueError(
            f"family asks for a {distribution.title}, but the statsmodels model is another, or has "
            "other parameters, such as alpha. It brings its own family, so leave family=None, or "
            "pass the formula and the data."
        )
    own = fitted.keywords
    for argument, column in keywords._asdict().items():
        if column is None:
            continue
        if argument.endswith("weights") and getattr(own, argument) is not None:
            raise ValueError(f"The statsmodels model has weights already, so leave {argument} out.")
        own = own._replace(**{argument: fitted.column(column, argument)})
    experiment = read_experiment(own, None, None, None, len(fitted.response), is_a_model=True)
    model = Model(fitted.regressors, experiment, distribution=found, offset=fitted.offset)
    return fitted.response, model, len(fitted.dropped)


def _spans_a_constant(x: Floats) -> bool:
    return _aliased(np.vstack([x, np.ones(x.shape[1])]), None)[-1:] == [len(x)]


def _independent(x: Regressors) -> Regressors:
    """Of an intercept and covariates. None is tested, so any that others determine can go."""
    kept = np.delete(np.arange(len(x.names)), _aliased(x.values, None))
    return Regressors(x.values[kept], tuple(x.names[i] for i in kept), {})


def _unit_columns(x: Floats, strata: Integers | None) -> Floats:
    """Of length 1, and then less their mean in each stratum."""
    x = x / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300)
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    if strata is None:
        return x
    return np.array([own - (np.bincount(strata, own) / np.bincount(strata))[strata] for own in x])


def _aliased(x: Floats, strata: Integers | None) -> list[int]:
    """The columns that the strata and the earlier columns determine."""
    # The triangle keeps all the columns' angles, in as many rows as there are columns.
    triangle = np.asarray(np.linalg.qr(_unit_columns(x, strata).T, "r"))
    basis, found = np.empty((0, len(triangle))), []
    for place, left in enumerate(triangle.T):
        for _ in range(2):
            left = left - basis @ left @ basis
        if (length := np.linalg.norm(left)) > _ALIASED:
            basis = np.vstack([basis, left / length])
        else:
            found.append(place)
    return found


def _check_rank(x: Regressors, strata: Integers | None) -> None:
    (p, n_rows), n_strata = x.values.shape, 0 if strata is None else int(strata.max()) + 1
    if p + n_strata >= n_rows:
        and_strata = f" and {n_strata:,} strata" * (strata is not None)
        raise ValueError(
            f"The model has {p} coefficients{and_strata} for {n_rows:,} complete rows, so no "
            "residual is left to show the errors. Use fewer regressors."
        )
    if not (aliased := _aliased(x.values, strata)):
        return
    unit, earlier = _unit_columns(x.values[: aliased[0] + 1], strata), x.names[: aliased[0]]
    weights = np.linalg.lstsq(unit[:-1].T, unit[-1])[0]
    partners = [repr(name) for name, own in zip(earlier, weights, strict=True) if abs(own) > 1e-8]
    partners += ["the strata"] * (strata is not None and bool(x.values[aliased[0]].any()))
    cause = f"follows from {', '.join(partners[:12])}" if partners else "is 0 in every complete row"
    raise ValueError(
        f"The design is rank-deficient, with the aliased columns "
        f"{listing(x.names[i] for i in aliased)}: {x.names[aliased[0]]!r} {cause}. Leave out a "
        "term, or merge levels."
    )
