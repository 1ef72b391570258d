"""Running lagged pairs, and turning them into unbiased estimates with error bars."""
