"""Stage 4: choosing the moves and their settings."""
