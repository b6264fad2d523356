"""Resampling schemes, and the loop that turns a statistic's resampled values into a p-value."""
