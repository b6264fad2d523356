"""The public tests, feature selectors and power calculations.

A test checks its arguments, reads the data, builds a `Plan`, runs it and returns a result.
"""
