"""A frame's columns, and evaluating one variable of a formula on them."""

import ast
import builtins
import inspect
import keyword
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from robustperm._options import listing
from robustperm._typing import Booleans
from robustperm.design.formulas.gaps import Evaluation, classify_gaps
from robustperm.design.frames.containers import as_column, column_names, is_frame, refuse_lazy
from robustperm.design.frames.responses import LARGEST_EXACT, as_floats
from robustperm.exceptions import MissingDataWarning, _warn

# A term that calls one of these gives gaps a value on purpose, which needs no warning.
_FILLERS = {
    "fillna",
    "ffill",
    "bfill",
    "interpolate",
    "combine_first",
    "nan_to_num",
    "isna",
    "notna",
}
_QUOTED = "'[^']*'|\"[^\"]*\""


class Columns(Mapping[str, Any]):
    """A frame's columns and named index levels as pandas Series, converted when they are used."""

    def __init__(self, data: Any) -> None:
        refuse_lazy(data)
        if not (is_frame(data) or isinstance(data, Mapping)):
            raise TypeError(
                "A formula needs data: a pandas, polars or pyarrow frame, or a dict of columns, as "
                f"in fit('y ~ g', data=df); got {type(data).__name__}."
            )
        self._data = data
        self._names: list[Any] = column_names(data) if is_frame(data) else list(data)
        levels = data.index.names if isinstance(data, pd.DataFrame) else []
        self._levels = [name for name in levels if name is not None and name not in self._names]
        self._names += self._levels

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        if self._names.count(name) > 1:
            raise ValueError(f"The data have more than one column named {name!r}.")
        if name in self._levels:
            index = self._data.index
            return pd.Series(as_column(index.get_level_values(name), name), index, name=name)
        return pd.Series(as_column(self._data[name], name), name=name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def describe(self, wanted: str) -> str:
        """For a message: the columns, and why a name may be missing from them."""
        text, names = f"the columns are {listing(self)}.", [str(name) for name in self]
        if len(names) == 1 and (found := re.search("[;\t|]", names[0])):
            return (
                f"{text} Was the file read with the wrong separator? It seems to be {found[0]!r}."
            )
        plain = {name.strip("\ufeff \xa0").casefold(): name for name in names}
        if (guess := plain.get(wanted.strip().casefold())) is not None:
            return f"{text} {guess!r} differs from it only in case or in invisible characters."
        return text

    def backtick_advice(self, formula: str) -> str:
        """A sentence if the formula holds a column's name that Python could not read as one."""
        bare = re.sub(f"`[^`]*`|{_QUOTED}", " ", formula)
        names = (name for name in self._names if isinstance(name, str) and name.strip())
        for name in sorted(names, key=len, reverse=True):
            is_odd = keyword.iskeyword(name) or not name.isidentifier()
            if is_odd and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
                return f" Put backticks round that column's name: `{name}`."
        return ""


class Backticks:
    """Stands a plain name in for each backticked one.

    formulaic would do so itself, but with names drawn from NumPy's global generator.
    """

    def __init__(self, formula: str) -> None:
        self.names: dict[str, str] = {}
        self.formula = re.sub(f"`([^`]*)`|{_QUOTED}", self._stand_in, formula)

    def _stand_in(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        known = {name: alias for alias, name in self.names.items()}
        alias = known.get(match[1], f"_backticked_{len(self.names)}_")
        self.names[alias] = match[1]
        return alias

    def restored(self, text: str) -> str:
        if text in self.names:
            return self.names[text]
        return re.sub(r"_backticked_\d+_", lambda match: f"`{self.names[match[0]]}`", text)


class Operands(Mapping[str, Any]):
    """The columns in types wide enough to compute with: uint8 would wrap round at 4 - 5."""

    def __init__(
        self,
        columns: Columns,
        aliases: dict[str, str],
        is_response: bool,
        prepare: Callable[..., Any],
    ) -> None:
        self._columns, self._aliases = columns, aliases
        self._is_response, self._prepare = is_response, prepare

    def __getitem__(self, name: str) -> Any:
        return self._prepare(self._widened(self._columns[self._aliases.get(name, name)]))

    def _widened(self, column: pd.Series) -> pd.Series:
        kind = pd.api.types.infer_dtype(column)
        if kind == "integer" and (np.abs(as_floats(column)) >= LARGEST_EXACT).any():
            return column.convert_dtypes() if column.hasnans else column
        if kind == "integer" and not (self._is_response or column.hasnans):
            return column.astype("int64")
        if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
            return pd.Series(as_floats(column), column.index, name=column.name)
        if hasattr(column.dtype, "pyarrow_dtype") and kind.startswith("datetime"):
            return pd.to_datetime(column.astype(object))
        if kind == "boolean":
            return column.astype("boolean" if column.hasnans else bool)
        if kind == "string":  # Each of pandas' text types compares a gap in its own way.
            return pd.Series(
                column.to_numpy(object, na_value=np.nan), column.index, object, column.name
            )
        return column

    def __contains__(self, name: object) -> bool:
        return self._aliases.get(str(name), name) in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def evaluate(
    factor: Any,
    columns: Columns,
    backticks: Backticks,
    is_response: bool,
    may_be_wide: bool = False,
) -> Any:
    name = backticks.restored(factor.expr)
    if factor.eval_method.value == "lookup":
        if name not in columns:
            raise ValueError(f"The formula names {name!r}, but {columns.describe(name)}")
        return columns[name]
    code, called = with_calls_marked(factor.expr)
    callers = callers_names()

    def run(prepare: Callable[[pd.Series], pd.Series]) -> Any:
        operands = Operands(columns, backticks.names, is_response, prepare)
        own = {"C": _categorical, "Q": operands.__getitem__}
        layers: list[Any] = [own, callers, TRANSFORMS, vars(builtins)]
        functions = ChainMap(*layers)
        marked = {f"_called_{name}": functions[name] for name in called if name in functions}
        scope: list[Any] = [marked, {"np": np}, operands, functions, {"pd": pd}]
        value = stateful_eval(code, ChainMap(*scope), {}, {}, None)
        is_a_basis = isinstance(value, dict) and may_be_wide
        return as_column(np.column_stack(list(value.values())) if is_a_basis else value, name)

    try:
        value = with_its_gaps(run, name, called)
    except MissingDataWarning:  # The user has made it an error.
        raise
    except Exception as error:
        reason = backticks.restored(str(error).replace("_called_", ""))
        raise ValueError(
            f"The formula's term {name!r} cannot be evaluated: {reason}. "
            f"The columns are {listing(columns)}."
        ) from error
    if value.ndim > 1 + may_be_wide:
        raise ValueError(f"The formula's term {name!r} must give one column.")
    return value


def with_its_gaps(run: Evaluation, name: str, called: set[str]) -> Any:
    """A term's values, missing where they would depend on a value that is missing."""
    used = list[pd.Series]()

    def record(column: pd.Series) -> pd.Series:
        used.append(column)
        return column

    value = run(record)
    if value.ndim != 1:
        return value
    has_gap = np.logical_or.reduce([x.isna().to_numpy() for x in used if len(x) == len(value)])
    if np.any(has_gap) and not np.all(has_gap) and np.all(pd.isna(value)):
        return on_complete_rows(run, ~has_gap)
    if not np.any(has_gap & ~np.asarray(pd.isna(value))):
        return value
    with np.errstate(all="ignore"):
        is_missing, is_guessed = classify_gaps(run, value, has_gap)
    if is_guessed.any() and not called & _FILLERS:
        _warn(
            f"The term {name!r} gives a value to {is_guessed.sum()} rows whose data are missing, "
            "and they were kept. To drop them, remove those rows first.",
            MissingDataWarning,
        )
    if not is_missing.any():
        return value
    value = pd.Series(value)
    return (value.astype(object) if value.dtype.kind in "biu" else value).mask(is_missing)


def on_complete_rows(run: Evaluation, is_complete: Booleans) -> Any:
    """For centring, splines and the like, which one gap would turn into nothing but gaps."""
    known = np.asarray(run(lambda column: column[is_complete]), float)
    values = np.full((len(is_complete), *known.shape[1:]), np.nan)
    values[is_complete] = known
    return values


def with_calls_marked(expression: str) -> tuple[str, set[str]]:
    """A name that is called is a function, even if a column has it too. Also all called names."""
    tree, called = ast.parse(expression.strip(), mode="eval"), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            called.add(node.func.attr)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            called.add(node.func.id)
            node.func.id = f"_called_{node.func.id}"
    return ast.unparse(tree), called


def _categorical(column: Any, *coding: Any, levels: Any = None, **options: Any) -> Any:
    """``C(x)``: every right-hand variable is a grouping already, so only an order matters."""
    if coding or options:
        raise ValueError("C() takes only levels=; pass reference= or contrasts= to the test")
    if levels is None:
        return column
    labels = pd.Series(column)
    unlisted = labels[labels.notna() & ~labels.isin(levels)].unique().tolist()
    if unlisted:
        raise ValueError(f"levels= leaves out {listing(unlisted)}")
    return labels.astype(pd.CategoricalDtype(levels))


def callers_names() -> Mapping[str, Any]:
    """The names visible where ``fit`` was called, so that a formula can use their functions."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("robustperm."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
