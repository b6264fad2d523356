"""The record of a completed test, and the text, tables and plots that are made from it."""
