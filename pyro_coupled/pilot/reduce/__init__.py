"""Leaving less for the chains to do: sums, relaxed counts and folded symmetries."""
