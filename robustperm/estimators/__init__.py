"""The public tests: they check settings, wire the parts and return a result."""
