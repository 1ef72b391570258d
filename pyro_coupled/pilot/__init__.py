"""The pilot run, which is frozen before the pairs that count begin."""
