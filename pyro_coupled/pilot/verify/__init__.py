"""Stage 3: looking for mass that the first two stages missed."""
