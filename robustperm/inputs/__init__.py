"""Convert and validate the user's data, formulas and hypotheses."""
