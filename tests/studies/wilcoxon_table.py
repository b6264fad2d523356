"""The entries at levels 0.05 and 0.01 of Chung and Romano's Table 4, beside the enumeration."""

import numpy as np
import pandas as pd

import robustperm as rp
from tests.studies.cells import FOLDER


def compare():
    table = pd.read_csv(FOLDER / "published_critical_values.csv")
    return table.join(pd.DataFrame([_enumerate(row) for row in table.itertuples()]))


def _enumerate(row):
    test = rp.StudentizedPermutationTest("wilcoxon", n_resamples=np.inf)
    values = test.fit({"x": range(row.m), "y": range(row.m, row.m + row.n)}).null_distribution
    return {
        "ours": rp.wilcoxon_critical_values(row.m, row.n, row.alpha).critical_value.item(),
        "is_a_point": np.abs(values - row.paper_value).min() < 1e-4,
        "at_or_beyond": np.mean(values >= row.paper_value - 1e-4),
        "beyond": np.mean(values > row.paper_value + 1e-4),
    }
