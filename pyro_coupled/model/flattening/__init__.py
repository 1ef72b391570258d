"""Running a Pyro model at given latent values, and checking that it is a density."""
