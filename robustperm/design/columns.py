"""The columns that a formula can name."""

import keyword
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from robustperm._options import listing
from robustperm.design.containers import as_column, column_names, is_frame, refuse_lazy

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
