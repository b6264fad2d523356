"""Frozen results and their summaries."""
