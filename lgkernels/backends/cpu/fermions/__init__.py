"""The kernels of `compiled.fermions`."""
