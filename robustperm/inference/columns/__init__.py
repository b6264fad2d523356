"""The parts of testing many columns on shared permutations."""
