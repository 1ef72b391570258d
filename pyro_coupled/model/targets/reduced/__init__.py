"""A model with less for the chains to do: discrete latents summed out, and symmetries folded."""
