"""The default's diagnostics, and the safeguard tests that they call for. See `rule` first."""
