"""Choosing the moves and their settings."""
