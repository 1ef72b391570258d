"""The schedule and the number of pairs."""
