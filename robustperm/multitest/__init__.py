"""Families of hypotheses: comparisons, step-down adjustments and many columns."""
