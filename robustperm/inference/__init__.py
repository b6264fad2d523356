"""Wires a statistic, a form and a prepivot into a test, and builds on it."""
