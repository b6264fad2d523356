"""The other tests that the default consults where the data cast doubt on its own."""
