"""Finding the modes that hold mass."""
