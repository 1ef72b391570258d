"""Functions that branch in Python."""
