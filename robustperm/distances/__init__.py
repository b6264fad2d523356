"""Statistics of whole distributions, which need no standard error."""
