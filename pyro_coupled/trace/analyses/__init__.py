"""What a tape proves about its function, at every point."""
