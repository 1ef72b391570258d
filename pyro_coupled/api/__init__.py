"""What users call and get: the sampler, the kernels, the result and its files."""
