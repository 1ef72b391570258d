"""The targets that are measured, and their data."""
