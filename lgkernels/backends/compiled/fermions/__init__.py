"""The fermions' ops, on kernels that both compiled back ends provide."""
