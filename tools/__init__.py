"""Tools for those who work on the kernels: the check of a GPU, and the report on Triton's compiled code."""
