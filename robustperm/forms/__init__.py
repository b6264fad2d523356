"""Test statistics (``form=``): estimates and covariances become one number per resample."""
