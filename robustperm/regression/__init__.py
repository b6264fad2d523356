"""Linear models, generalized linear models and correlations."""
