"""The samplers' kernels, on packed chains."""
