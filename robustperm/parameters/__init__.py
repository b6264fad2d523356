"""What is estimated: a block of resamples becomes estimates and their covariance."""
