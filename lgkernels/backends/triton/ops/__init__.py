"""Kernels on ordinary tensors."""
