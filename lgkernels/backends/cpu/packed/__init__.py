"""The samplers' kernels, on unitary links packed into SIMD lanes."""
