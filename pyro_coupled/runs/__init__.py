"""Lagged pairs in blocks: stepping, workers and checkpoints."""
