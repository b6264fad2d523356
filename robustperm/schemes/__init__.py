"""What is exchanged in a resample, and what that makes exact."""
