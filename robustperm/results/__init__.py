"""The public result classes. Each wraps the record of a completed test."""
