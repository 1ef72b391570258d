"""Stage 2: drawing from the posterior, and fitting its shape."""
