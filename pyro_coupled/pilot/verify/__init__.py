"""Looking for mass that the search and the warm-up missed."""
