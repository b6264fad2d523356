"""Blocks, workers, seeds, progress and counting tails. It knows no statistics."""
