"""Stage 1: finding the modes that hold mass."""
