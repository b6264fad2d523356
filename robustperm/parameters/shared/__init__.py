"""The arithmetic that several parameters share."""
