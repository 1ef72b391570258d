"""Transitions as pure functions of a state, frozen parameters and random numbers."""
