"""Lagged pairs in seeded blocks, here or on workers."""
