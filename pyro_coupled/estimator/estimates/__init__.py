"""Arithmetic on finished runs."""
