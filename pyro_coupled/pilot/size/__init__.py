"""Stage 5: the schedule and the number of pairs."""
