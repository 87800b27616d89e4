"""Compiling kernels, keeping them, and running them on threads."""
