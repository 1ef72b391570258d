"""A model, potential_fn or log_prob as a batched density of a flat vector."""
