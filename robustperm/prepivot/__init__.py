"""A statistic becomes its own estimated tail probability."""
