"""Draw resamples in blocks, and count those in the tails."""
