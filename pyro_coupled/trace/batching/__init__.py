"""Running a tape for many chains in plain torch, and what that costs."""
