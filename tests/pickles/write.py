"""Write the pickles of one release: run this file with that release first on ``PYTHONPATH``.

``<version>.pickle`` maps a name to the pickle of one object, so that each is opened by itself.
``<version>.json`` has what the release itself computed with the tests and the selectors.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import make_pipeline

import robustperm as rp

_stream = np.random.RandomState(1)  # NumPy keeps this generator's stream fixed.
_row = np.arange(48)
DATA = pd.DataFrame({"y": _stream.gamma(3, size=48), "x": _stream.normal(size=48)})
DATA = DATA.assign(g=_row % 2, pair=_row // 2, site=_row // 24, died=DATA.x < 1)
X = _stream.normal(size=(48, 6)) + np.outer(DATA.g, [2, 0, 1.5, 0, 0, 0])
SEEDED = {"n_resamples": 99, "random_state": 3}


def tests():
    """Yield the name, the test and the arguments of ``fit``, for all that the release has."""

    def groups(statistic):
        return rp.StudentizedPermutationTest(statistic, prepivot=None, **SEEDED)

    formula = "y ~ g", DATA
    yield "mean", groups("mean"), formula
    yield "factorial", groups("mean"), ("y ~ g * site", DATA)
    yield "quantile", groups(rp.Quantile(0.4)), formula
    yield "trimmed mean", groups(rp.TrimmedMean(0.1)), formula
    yield "functional", groups(rp.Functional(np.std)), formula
    yield "U-statistic", groups(rp.UStatistic(np.subtract, 1)), formula
    yield "paired", rp.PairedPermutationTest("wild", **SEEDED), (DATA.x,)
    yield "distribution", rp.DistributionTest(**SEEDED), formula
    yield "constant effect", rp.ConstantEffectTest("khmaladze", **SEEDED), formula
    yield "subgroups", rp.ConstantEffectTest("khmaladze", **SEEDED), ("y ~ g | site", DATA)
    yield "columns", rp.FeaturewiseTest(groups("mean"), adjust="holm"), (X, DATA.g)
    if rp.__version__ < "0.2":
        return
    named = {"prepivot": None, **SEEDED}
    yield "regression", rp.RegressionPermutationTest(**named), ("y ~ x", DATA)
    yield "correlation", rp.CorrelationTest("kendall", **named), ("y ~ x", DATA)
    yield "repeated", rp.RepeatedMeasuresTest(**named), ("y ~ g | pair", DATA)
    yield "p-value", rp.PValueTest(stats.ttest_ind, **named), formula
    if rp.__version__ < "0.3":
        return
    censored = "Surv(y, died) ~ g", DATA
    yield "restricted mean", groups(rp.RestrictedMean(4)), censored
    yield "survival", groups(rp.SurvivalProbability(3)), censored
    predictions = {"old": X[:, 1], "new": X[:, 0]}
    yield "models", rp.ModelComparisonTest("roc_auc", **named), (DATA.g, predictions)


def selectors():
    test = rp.StudentizedPermutationTest(rp.Quantile(0.4), **SEEDED)
    yield "selector", rp.PermutationSelector(k=2, random_state=3)
    yield "pipeline", make_pipeline(rp.PermutationSelector(test, k=2))
    yield "score", SelectKBest(rp.PermutationScore(test), k=2)


def main():
    warnings.simplefilter("ignore")
    objects, expected = {}, {}
    for name, test, arguments in tests():
        objects[f"test: {name}"] = test
        objects[f"result: {name}"] = result = test.fit(*arguments)
        expected[f"test: {name}"] = np.ravel(result.pvalue).tolist()
    objects["result: equivalence"] = objects["result: mean"].equivalence(-1, 1)
    objects["result: level"] = objects["result: mean"].check_level(n_simulations=2, n_resamples=9)
    for name, selector in selectors():
        objects[f"selector: {name}"] = selector.fit(X, DATA.g)
        expected[f"selector: {name}"] = selector.transform(X)[0].tolist()
    if rp.__version__ >= "0.3":
        objects["response"] = rp.Surv([1.0, 2.0], [True, False])
    path = Path(__file__).with_name(rp.__version__)
    pickles = {name: pickle.dumps(value) for name, value in objects.items()}
    Path(f"{path}.pickle").write_bytes(pickle.dumps(pickles))
    Path(f"{path}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
