"""Noting the tensor operations of one call, and who asked for each."""
