"""Estimates and their covariances become one number per resample."""
