"""The functions that every formula may call: patsy's, as in statsmodels, and a few of R's."""

from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from robustperm._typing import Floats


def standardize(
    x: Any, center: Any = True, rescale: bool = True, ddof: float = 0, *, scale: Any = True
) -> Any:
    """Return (x - mean) / sd, as patsy's function does, but without its loop over observations.

    sd is taken about the mean whatever ``center`` is, with the divisor n - ddof. The default is
    patsy's n, not R's n - 1.

    As in R, ``center`` may be the number to subtract and ``scale`` the number to divide by. The
    numbers 0 and 1 count as False and True in ``center``, as they do in patsy.
    """
    x = x.astype(float) if isinstance(x, pd.Series | pd.DataFrame) else np.asarray(x, float)
    values = np.asarray(x)
    centered = x - (values.mean(axis=0) if center == 1 else center)
    if not (rescale and scale):
        return centered
    return centered / (values.std(axis=0, ddof=ddof) if scale is True else scale)


def center(x: Any) -> Any:
    """Return x minus its mean. Unlike patsy's function, this takes True and False."""
    return standardize(x, rescale=False)


def poly(x: Any, degree: int = 1, raw: bool = False) -> Floats:
    """Return orthonormal polynomials of degrees 1 to ``degree``, or with ``raw`` the powers of x.

    With p_0 constant and each p_k of unit length, p_(k+1) is x * p_k minus its projections on p_k
    and p_(k-1), scaled to unit length: the three-term recurrence.

    Shapes: x (observation,); result (observation, degree).
    """
    x = np.asarray(x, float)
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    if not 1 <= degree < len(np.unique(x)):
        raise ValueError("the degree must be at least 1, and below the number of distinct values")
    x = x - x.mean()
    basis = [np.full(len(x), len(x) ** -0.5)]
    for _ in range(degree):
        polynomial = x * basis[-1]
        for earlier in basis[-2:]:
            polynomial -= (polynomial @ earlier) * earlier
        basis.append(polynomial / np.linalg.norm(polynomial))
    return np.column_stack(basis[1:])


def bs(x: Any, df: int | None = None, knots: Any = None, *args: Any, **options: Any) -> Any:
    """Return patsy's B-spline basis. As in R, the default is to have no inner knots."""
    if df is None and knots is None:
        knots = []
    return patsy.builtins.bs(x, df, knots, *args, **options)


def lag(x: Any, k: int = 1) -> pd.Series:
    """Return the value ``k`` observations earlier, which is missing for the first ``k``."""
    return (x if isinstance(x, pd.Series) else pd.Series(x)).shift(k)


def depends_on_sample(function: Any) -> bool:
    """Return whether a transform estimates something, such as a mean or knots, from its input."""
    is_defined_here = any(function is known for known in (standardize, center, poly, bs))
    return is_defined_here or hasattr(function, "__patsy_stateful_transform__")


FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "sqrt")},
    "exp10": lambda x: np.power(10.0, x),
    "center": center,
    "standardize": standardize,
    "scale": standardize,
    "poly": poly,
    "bs": bs,
    "cs": patsy.builtins.cr,
    "lag": lag,
    "np": np,
    "pd": pd,
}
