"""Frames, formulas and hypotheses become checked columns."""
