"""Checks of the data against the assumptions of a test."""
