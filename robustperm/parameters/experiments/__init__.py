"""Any parameter, estimated within strata, by clusters, or adjusted for covariates."""
