"""The public kernels, which bind a target to tuned moves."""
