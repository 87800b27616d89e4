"""The samplers' kernels, on links packed as a quaternion and a phase."""
