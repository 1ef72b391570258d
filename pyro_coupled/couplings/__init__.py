"""The paper's algorithms and couplings of distributions: tensors in, tensors out."""
