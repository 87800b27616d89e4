"""The exponential, the logarithm and the projection onto the group, for each size of matrix."""
