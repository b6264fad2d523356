"""Contrasts and null values, however they are spelt, become matrices."""
