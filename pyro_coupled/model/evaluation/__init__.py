"""Evaluating, for a batch of chains, a function that was written for one."""
