"""Lists, arrays and frames become columns of numbers or of labels."""
