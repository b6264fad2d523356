"""Pickles of version 0.1 look for the statistics here."""

from robustperm.parameters.table import Functional, Quantile, TrimmedMean, UStatistic

__all__ = ["Functional", "Quantile", "TrimmedMean", "UStatistic"]
