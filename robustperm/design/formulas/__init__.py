"""A formula and a frame become columns."""
