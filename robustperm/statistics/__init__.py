"""A block of resamples becomes estimates and their covariances."""
