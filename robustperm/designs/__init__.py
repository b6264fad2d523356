"""Strata, clusters, covariates, weights, pairs, visits and effect scales, for any statistic."""
