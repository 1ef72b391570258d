"""What to propose, and its density."""
