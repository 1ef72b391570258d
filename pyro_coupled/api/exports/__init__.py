"""Finished runs in other libraries' containers."""
