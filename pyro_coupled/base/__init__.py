"""Small pieces that every other part uses: errors, batches, layouts, random numbers and files."""

from . import compatibility  # noqa: F401  # before anything imports Pyro
