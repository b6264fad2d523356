"""The scheme: drawing or enumerating resamples, running blocks, and counting tails."""
