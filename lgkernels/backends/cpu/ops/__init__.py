"""Kernels on ordinary tensors, with a site or a matrix in each lane."""
