"""Statistics that compare whole distributions: ECDF distances, log-rank and constant effects."""
