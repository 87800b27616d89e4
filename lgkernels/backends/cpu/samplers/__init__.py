"""The samplers' kernels, on chains that are packed into lanes."""
