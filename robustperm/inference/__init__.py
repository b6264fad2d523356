"""The confidence interval and equivalence test of one fitted test."""
